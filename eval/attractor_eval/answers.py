"""Greedy answers to questions, against their references."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerFast, StoppingCriteria, StoppingCriteriaList

from attractor_data.text.document_types import Chat, Completion
from attractor_data.tokenization.encoder import DocumentEncoder, shared_length

from .perplexity import check_solver_arguments, context_length, evaluating
from .processes import from_all_processes, own_share, progress_bar, summed_over_processes
from .sampling import end_tokens, gives_answers

logger = logging.getLogger(__name__)

_LEAST_ROOM = 256  # for an answer, in tokens; or twice the longest reference
_SOLVER_MEANS = ("solver_iterations", "solver_converged")


class _Question(NamedTuple):
    number: int
    asked: str
    ids: list[int]
    reference: str


def _last_answer(text: str) -> int:
    """The turn's number, or 0."""
    messages = text.messages if isinstance(text, Chat) else []
    return max(
        (at for at, each in enumerate(messages) if each["role"] == "assistant" and "tool_calls" not in each), default=0
    )


def has_question(text: str) -> bool:
    return isinstance(text, Completion) or bool(_last_answer(text))


def _question(encoder: DocumentEncoder, tokenizer: PreTrainedTokenizerFast, number: int, text: str) -> _Question | None:
    """A conversation's is all that comes before its last answer in words."""
    if isinstance(text, Completion):
        asked, reference = text.parts
        ids = encoder.plain_prompt(asked)
        shared = shared_length(ids, encoder.example(text).ids)
        # A space at the prompt's end is part of the answer's first token, as it was in training.
        ids = ids[:shared] if shared and not encoder.decode(ids[shared:]).strip() else ids
        return _Question(number, asked, ids, reference.removesuffix(tokenizer.eos_token or "").strip())
    if not (isinstance(text, Chat) and (last := _last_answer(text))):
        return None
    messages, tools, _ = text.parts
    if tokenizer.chat_template:
        ids = encoder.prompt(messages[:last], tools)
    else:
        ids = encoder.plain_prompt("\n\n".join(filter(None, (each["content"] for each in messages[:last]))))
    return _Question(number, messages[last - 1]["content"], ids, messages[last]["content"].strip()) if ids else None


class _Wrong(StoppingCriteria):
    """Ends an answer that can no longer come right."""

    def __init__(self, encoder: DocumentEncoder, batch: list[_Question]) -> None:
        self._encoder, self._batch, self._first = encoder, batch, max(len(each.ids) for each in batch)

    def __call__(self, input_ids: Any, scores: Any, **_: Any) -> Any:
        begun = (self._encoder.decode(row).rstrip("\ufffd").strip() for row in input_ids[:, self._first :].tolist())
        wrong = [not each.reference.startswith(text) for each, text in zip(self._batch, begun, strict=True)]
        return torch.tensor(wrong, device=input_ids.device)


def _batches(questions: list[_Question], context: int, most: int, size: int) -> Iterator[tuple[int, list[_Question]]]:
    """Each with the room that all its questions have, so that no answer depends on its neighbours."""
    by_length = sorted(questions, key=lambda each: -len(each.ids))
    for room, group in groupby(by_length, lambda each: max(0, min(most, context - len(each.ids)))):
        alike = list(group)
        yield from ((room, alike[first : first + size]) for first in range(0, len(alike), size))


def _generated(
    model: PreTrainedModel, batch: list[_Question], ends: list[int], **options: Any
) -> Iterator[tuple[list[int], dict[str, int]]]:
    """Yields the tokens of each answer, through its end token, and the sums of `_SOLVER_MEANS` over them."""
    ids: Tensor = pad_sequence([torch.tensor(each.ids) for each in batch], True, -1, "left").to(model.device)
    greedy = {"do_sample": False, "num_beams": 1, "repetition_penalty": 1.0, "return_dict_in_generate": True}
    tokens = {"eos_token_id": ends or None, "pad_token_id": ends[0] if ends else 0}
    output = model.generate(ids.clamp_min(0), attention_mask=(ids >= 0).long(), **greedy, **tokens, **options)
    for index, row in enumerate(output.sequences[:, ids.shape[1] :].tolist()):
        length = next((at + 1 for at, token in enumerate(row) if token in ends), len(row))
        yield row[:length], {name: int(output[name][index, :length].sum()) for name in _SOLVER_MEANS if name in output}


@torch.no_grad()
def answers(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    documents: Iterable[str],
    batch_size: int = 8,
    progress: bool = False,
    max_new_tokens: int | None = None,
    special_tokens: str | None = None,
    until_wrong: bool = False,
    **solver: Any,
) -> dict[str, Any]:
    """Answers the last question of each conversation. One is right if it ends, and is its reference once stripped.

    Returns `exact_match`, `n`, `unfinished` and `predictions`. If there is a solver, it also returns the means of
    `solver_iterations` and `solver_converged` over the answers' tokens.
    `until_wrong` gives the same score sooner, from answers that stop at their first fault.
    In a process group, every process passes the same documents and takes a share.
    """
    check_solver_arguments(model, solver)
    encoder, ends = DocumentEncoder(tokenizer, special_tokens=special_tokens), end_tokens(model, tokenizer)
    found = [_question(encoder, tokenizer, number, text) for number, text in enumerate(documents)]
    if not (questions := [each for each in found if each]):
        raise ValueError(
            "There is no question with an answer in words; tool calls are not scored. Give such conversations, or name "
            "two columns with --input_column and --label_column."
        )
    if skipped := len(found) - len(questions):
        logger.warning("%d of %d documents have no question with an answer, and are left out.", skipped, len(found))
    is_label = gives_answers(model)
    longest = max(map(len, encoder.encode([each.reference for each in questions])))
    most = max_new_tokens or (1 if is_label else max(_LEAST_ROOM, 2 * longest))
    own = list(own_share(questions))
    given = {}
    own_totals = Counter[str]()
    with evaluating(model), progress_bar(show=progress, total=len(own), desc="answers", leave=False) as bar:
        for room, batch in _batches(own, context_length(model), most, batch_size):
            stops = StoppingCriteriaList([_Wrong(encoder, batch)] * until_wrong)
            rows = (
                _generated(model, batch, ends, max_new_tokens=room, stopping_criteria=stops, **solver) if room else ()
            )
            for each, (ids, solver_sums) in zip(batch, rows, strict=False):
                has_ended = ids[-1] in ends
                given[each.number] = encoder.decode(ids[: len(ids) - has_ended]).strip(), has_ended or is_label
                own_totals.update(solver_sums, tokens=len(ids))
            bar.update(len(batch))

    given = {number: answer for share in from_all_processes(given) for number, answer in share.items()}
    if unasked := len(questions) - len(given):
        logger.warning("%d questions fill the model's context, and count as wrong.", unasked)
    predictions = [_prediction(each, *given.get(each.number, ("", False))) for each in questions]
    totals = summed_over_processes(dict(own_totals))
    return {
        "exact_match": sum(each["correct"] for each in predictions) / len(predictions),
        "n": len(predictions),
        "unfinished": sum(not each["finished"] for each in predictions),
        **{name: totals[name] / totals["tokens"] for name in _SOLVER_MEANS if name in totals},
        "predictions": predictions,
    }


def _prediction(question: _Question, text: str, is_finished: bool) -> dict[str, Any]:
    words = {"question": question.asked, "reference": question.reference, "prediction": text}
    return words | {"finished": is_finished, "correct": is_finished and text == question.reference}
