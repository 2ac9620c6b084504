"""Reads the steps and the answers of a steps model, without running its backbone.

A steps model is trained on worked examples. After each sentence of a question it holds a *step*, a few words that say
what is known there. Its attractor computes those and the answer from the backbone's embeddings alone, in a small share
of the time of `generate`. An answer counts here only if the attractor's gate gives each of its tokens a probability
above one half, so greedy `generate` writes that same answer.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedTokenizerFast

from attractor_data.files.splits import TRAIN
from attractor_data.text.corpus import open_corpus
from attractor_data.text.document_types import Chat
from attractor_data.worked.examples import WorkedExample
from attractor_data.worked.reading import NotWorkedExamples, read_worked_examples
from modeling_attractor.solver import Solution
from modeling_attractor.step_layers import NO_TOKEN

from .answers import has_question
from .processes import from_all_processes, process_share

_BATCH_TOKENS = 2**13
_MAX_QUOTED_CHARACTERS = 200
# A short example is solved in full even if the model changes this many of its steps.
_TOLERATED_CHANGES = 3


class SolvedExample(NamedTuple):
    """Holds what a model made of one worked example.

    Args:
        is_right: Whether its answer is the example's.
        mistake: For a wrong answer, a sentence that says where the model first departs from the example. Else None.
    """

    is_right: bool
    mistake: str | None


def read_examples_to_answer(source: str, split: str | None = None, **options: Any) -> list[WorkedExample]:
    """Reads worked examples, or else plain questions with their answers, as examples without steps.

    Args:
        source: A file, such as one of BIG-Bench Hard, a folder or a Hub data set.
        split: The split of a folder or a Hub data set, or None for the training split.
        **options: The further keyword arguments of `read_worked_examples`.

    Returns:
        The examples. Of a conversation, the question and the answer are its last two messages.

    Raises:
        ValueError: If the source has no question with an answer.
    """
    with suppress(NotWorkedExamples):
        return read_worked_examples(source, split=split, **options)
    examples = []
    document: Any
    for document in filter(has_question, open_corpus(source, split=split or TRAIN, **options)):
        if isinstance(document, Chat):
            question, answer = (message["content"] for message in document.messages[-2:])
        else:
            question, answer = document.parts
        examples.append(WorkedExample([question], [None], answer.strip()))
    if not examples:
        raise ValueError(f"{source} has no questions with answers. Give a file with the columns question and answer.")
    return examples


def accuracy_by_steps(examples: Sequence[WorkedExample], are_right: Sequence[bool]) -> dict[str, dict[str, Any]]:
    """Breaks a score down by the number of steps in an example.

    Args:
        examples: The examples.
        are_right: Whether the model answered each of them.

    Returns:
        The `exact_match` and the number `n` of examples for each number of steps, in rising order.
    """
    by_steps = defaultdict(list)
    for example, is_right in zip(examples, are_right, strict=True):
        by_steps[example.num_steps].append(is_right)
    return {
        str(steps): {"exact_match": fmean(by_steps[steps]), "n": len(by_steps[steps])} for steps in sorted(by_steps)
    }


def step_text(tokenizer: PreTrainedTokenizerFast, step_ids: Sequence[int]) -> str:
    """Returns the words of one token's step from its slots, or an empty string if the token holds no step."""
    return str(tokenizer.decode([token for token in step_ids if token != NO_TOKEN])).strip()


@torch.no_grad()
def solve_examples(
    model: Any, tokenizer: PreTrainedTokenizerFast, examples: Sequence[WorkedExample]
) -> list[SolvedExample]:
    """Lets a model solve for the steps of each question, and checks its answer.

    In a process group, every process passes the same examples and solves a share of them.

    Args:
        model: A steps model.
        tokenizer: Its tokenizer.
        examples: The examples. Each solve starts from their steps, which makes it about ten times as fast. That does
            not help the model: it has only one fixed point, and rewrites any step that it would not have written.

    Returns:
        A result for each example, in order.
    """
    results: dict[int, SolvedExample] = {}
    longest_first = sorted(process_share(range(len(examples))), key=lambda index: -len(examples[index].question))
    while longest_first:
        longest = len(tokenizer(examples[longest_first[0]].question, verbose=False).input_ids)
        batch_size = max(1, _BATCH_TOKENS // longest)
        batch = longest_first[:batch_size]
        longest_first = longest_first[batch_size:]
        results.update(zip(batch, _solve_batch(model, tokenizer, [examples[index] for index in batch]), strict=True))
    for process_results in from_all_processes(results):
        results.update(process_results)
    return [results[index] for index in range(len(examples))]


def _solve_batch(model: Any, tokenizer: PreTrainedTokenizerFast, examples: list[WorkedExample]) -> list[SolvedExample]:
    """Solves each question with its right answer after it, and checks that the model would write each token of that."""
    options: dict[str, Any] = {"split_special_tokens": True, "verbose": False}
    encodings = tokenizer([example.question for example in examples], return_offsets_mapping=True, **options)
    questions = encodings.input_ids
    answers = tokenizer([f" {example.answer}" for example in examples], add_special_tokens=False, **options).input_ids
    rows = [torch.tensor(question + answer) for question, answer in zip(questions, answers, strict=True)]
    text_ids = pad_sequence(rows, batch_first=True, padding_value=NO_TOKEN)

    num_slots = model.config.step_slots
    given_ids = text_ids.new_full((*text_ids.shape, num_slots), NO_TOKEN)
    for row, example in enumerate(examples):
        for position, step in example.steps_by_token(encodings.offset_mapping[row]).items():
            step_ids = tokenizer.encode(f" {step.text}", add_special_tokens=False, **options)[:num_slots]
            given_ids[row, position, : len(step_ids)] = torch.tensor(step_ids)
    values, is_solved = _solve_from(model, text_ids, given_ids)
    held_ids, gates, next_ids = model.model.attractor.split_value(values)
    spoken_ids = next_ids.where(gates > 0, NO_TOKEN)

    results = []
    for row, (example, question, answer) in enumerate(zip(examples, questions, answers, strict=True)):
        spoken = spoken_ids[row, len(question) - 1 : len(question) + len(answer)].tolist()
        if is_solved[row] and spoken == [*answer, tokenizer.eos_token_id]:
            results.append(SolvedExample(is_right=True, mistake=None))
            continue
        held = [
            step_text(tokenizer, slots) for slots in held_ids[row, : len(question)].tolist() if slots[0] != NO_TOKEN
        ]
        results.append(SolvedExample(is_right=False, mistake=_first_mistake(example, held)))
    return results


def _solve_from(model: Any, text_ids: Tensor, given_ids: Tensor) -> tuple[Tensor, Tensor]:
    """Solves from the given steps, and returns the solution's value and whether each row has reached its fixed point.

    One iteration settles the rows whose given steps are the model's own. The others are solved in full, except those
    in which it has changed most of the steps. A right answer would be luck there, and a model that has learned so
    little may write so many steps that solving takes minutes.
    """
    config = model.config

    def solve(rows: Tensor, max_iter: int | None) -> Solution:
        """Solves some rows, with at most `max_iter` iterations or else the model's own cap."""
        return model.model.attractor(
            model.get_input_embeddings(),
            text_ids[rows].to(model.device),
            cache=None,
            settings=config.solver_settings(solver_max_iter=max_iter),
            block_size=config.block_size(),
            start=given_ids[rows].to(model.device),
        )

    first = solve(torch.arange(len(text_ids)), max_iter=1)
    values = first.value.cpu()
    is_solved = first.converged.all(dim=1).cpu()
    num_changed = (first.residual > 0).sum(dim=1).cpu()
    num_given = (given_ids[..., 0] != NO_TOKEN).sum(dim=1)
    # Without the loop, the answer does not depend on the steps.
    is_hopeless = (num_given > 0) & (num_changed > (num_given / 2).clamp_min(_TOLERATED_CHANGES)) & config.reads_steps
    rows = (~is_solved & ~is_hopeless).nonzero()[:, 0]
    if len(rows):
        full = solve(rows, max_iter=None)
        values[rows] = full.value.cpu()
        is_solved[rows] = full.converged.all(dim=1).cpu()
    return values, is_solved


def _first_mistake(example: WorkedExample, held_steps: list[str]) -> str:
    """Says at which sentence the model's steps first differ from the example's, or else that only its answer does."""
    given = [(piece, step) for piece, step in zip(example.pieces, example.steps, strict=True) if step is not None]
    for (piece, step), held in zip(given, [*held_steps, *[""] * len(given)], strict=False):
        if held != step:
            return f"For example, after {_quoted(piece)} it holds {_quoted(held)} in place of {_quoted(step)}."
    return f"For example, it fails to answer {_quoted(example.pieces[-1])} with {_quoted(example.answer)}."


def _quoted(text: str) -> str:
    """Quotes the end of a text for a message."""
    return repr(text.strip()[-_MAX_QUOTED_CHARACTERS:])
