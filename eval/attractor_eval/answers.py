"""Scores a model's greedy answers to questions against their references.

Each conversation, or pair of a prompt and its completion, gives one question. The questions are answered in batches by
`generate`, and an answer is right if it ends and matches a reference, which is an answer that the document gives.
`answer_matching.py` has the rules for a match.

A *model of labelled sequences* was trained on a task such as parity, where the whole answer is one token, the label.
`answers_with_one_token` recognizes such a model.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import (
    GenerationConfig,
    PreTrainedModel,
    PreTrainedTokenizerFast,
    StoppingCriteria,
    StoppingCriteriaList,
)

from attractor_data.text.document_types import Chat, Completion
from attractor_data.text.turn_marks import is_marked_unscored
from attractor_data.tokenization.encoder import DocumentEncoder, common_prefix_length
from attractor_hub.loading import answers_with_one_token
from modeling_attractor.configuration_common import LANGUAGE_SOLVER_ARGUMENTS

from .answer_matching import AnswerKey
from .model_properties import check_solver_arguments, context_length, end_tokens, evaluating
from .processes import from_all_processes, process_share, summed_over_processes
from .progress import progress_bar
from .streaming import INCOMPLETE_CHARACTER

logger = logging.getLogger(__name__)

# By default an answer may have this many tokens, or twice as many as the longest reference if that is more.
_DEFAULT_NEW_TOKENS = 256
# The solver's diagnostics that are averaged over the answers' tokens.
_SOLVER_STATISTICS = ("solver_iterations", "solver_converged")
# Marks padding in a batch of token ids, until the attention mask has been made from it.
_PADDING = -1
# This matches what a text ends in while a character of UTF-8 lacks its last byte, and so has at most three.
_INCOMPLETE_END = re.compile(rf"{INCOMPLETE_CHARACTER}{{1,3}}\Z")


class _Question(NamedTuple):
    """Holds one question.

    Args:
        number: The index of its document.
        text: The question as the results show it.
        prompt_ids: All the tokens that the model reads before it answers.
        references: The answers that count as right, without white space at either end. There is at least one.
    """

    number: int
    text: str
    prompt_ids: list[int]
    references: list[str]


class _Answer(NamedTuple):
    """Holds the model's answer to one question.

    Args:
        text: The answer, without its end token and without white space at either end.
        is_finished: Whether the model ended it, and was not cut off.
    """

    text: str
    is_finished: bool


_NO_ANSWER = _Answer("", is_finished=False)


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
    refuses_lost_parts: bool = True,
    **solver: Any,
) -> dict[str, Any]:
    """Answers the last question of each conversation greedily, and compares the answer with the conversation's own.

    An answer is right if it ends, and equals its reference apart from a thinking block at its start and white space at
    either end. Where a document accepts several answers, any of them is right. No decoding setting that was saved with
    the model applies. In a process group, every process passes the same documents and answers a share of them.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        documents: Conversations, or prompts with their completions, as `attractor_data.open_corpus` gives them. Other
            documents are left out, with a warning.
        batch_size: The number of questions in one call of `generate`.
        progress: Whether to show a progress bar.
        max_new_tokens: The most tokens in an answer. By default it is 256, or twice the longest reference if that is
            more. For a model of labelled sequences it is 1.
        special_tokens: With `"parse"`, a special token that is typed in a document is read as that token. Otherwise it
            is text, and with `"text"` a warning says so.
        until_wrong: Whether to cut each answer off at its first mistake. That gives the same `exact_match` sooner, and
            no `final_answer_match`.
        refuses_lost_parts: Whether to raise if the chat template has no place for a turn, a tool or a tool call in a
            question. Otherwise there is a warning, and the model is asked the rest.
        **solver: Solver arguments of the model's `generate`, such as `solver_tol` and `solver_max_iter`.

    Returns:
        `exact_match`, `final_answer_match`, the number `n` of questions, the number of `unfinished` answers, and
        `predictions`. The second score compares only the results that follow `####` or stand in `\\boxed{}`. Each
        prediction has the `question`, the first `reference`, all `accepted_answers`, the `prediction`, and whether
        that is `finished`, `correct` and `final_answer_correct`.
        An Attractor model also has `solver_iterations`, the mean iterations for a token of an answer, and
        `solver_converged`, the share of those tokens that reached a fixed point.

    Raises:
        ValueError: If no document has a question, or solver arguments are given for a model without a solver.
    """
    check_solver_arguments(model, solver)
    encoder = DocumentEncoder(tokenizer, special_tokens=special_tokens)
    encoder.refuses_lost_parts = refuses_lost_parts
    questions = _questions(encoder, tokenizer, documents)
    max_new_tokens = max_new_tokens or _default_new_tokens(model, encoder, questions)

    answerer = _Answerer(model, encoder, end_tokens(model, tokenizer), until_wrong, solver)
    local_questions = process_share(questions)
    with evaluating(model), progress_bar(show=progress, total=len(local_questions), desc="answers", leave=False) as bar:
        for room, batch in _batches(local_questions, context_length(model), max_new_tokens, batch_size):
            if room:
                answerer.answer(batch, room)
            bar.update(len(batch))

    all_answers: dict[int, _Answer] = {}
    for process_answers in from_all_processes(answerer.answers):
        all_answers.update(process_answers)
    if len(all_answers) < len(questions):
        logger.warning("%d questions fill the model's context, and count as wrong.", len(questions) - len(all_answers))
    predictions = [
        _prediction(encoder, question, all_answers.get(question.number, _NO_ANSWER)) for question in questions
    ]
    scores = {"exact_match": fmean(prediction["correct"] for prediction in predictions)}
    if not until_wrong:
        scores["final_answer_match"] = fmean(prediction["final_answer_correct"] for prediction in predictions)
    totals = summed_over_processes(dict(answerer.totals))
    return {
        **scores,
        "n": len(predictions),
        "unfinished": sum(not prediction["finished"] for prediction in predictions),
        **{name: totals[name] / totals["tokens"] for name in _SOLVER_STATISTICS if name in totals},
        "predictions": predictions,
    }


def has_question(document: str) -> bool:
    """Tells whether a document has a question that `answers` can ask.

    Args:
        document: A document, as `attractor_data.open_corpus` gives it.

    Returns:
        True for a prompt with its completion, and for a conversation in which the assistant answers in words.
    """
    if isinstance(document, Chat):
        return _last_answer_index(document) is not None
    return isinstance(document, Completion)


def _last_answer_index(chat: Chat) -> int | None:
    """Returns the index of the assistant's last answer in words, or None if there is none.

    A tool call does not count, and nor does a message that the data marks as not for training. The conversation's first
    message does not count either, because no question precedes it.
    """
    messages = chat.messages
    for index in reversed(range(1, len(messages))):
        message = messages[index]
        if message["role"] == "assistant" and "tool_calls" not in message and not is_marked_unscored(message):
            return index
    return None


def _questions(
    encoder: DocumentEncoder, tokenizer: PreTrainedTokenizerFast, documents: Iterable[str]
) -> list[_Question]:
    """Returns the question of each document that has one, and warns of the documents that have none."""
    questions = []
    num_documents = 0
    for number, document in enumerate(documents):
        num_documents += 1
        question = None
        if isinstance(document, Completion):
            question = _completion_question(encoder, tokenizer, number, document)
        elif isinstance(document, Chat):
            question = _chat_question(encoder, tokenizer, number, document)
        if question is not None:
            questions.append(question)
    if not questions:
        raise ValueError(
            "There is no question with an answer in words; tool calls are not scored. Give such conversations, or name "
            "two columns with --input_column and --label_column."
        )
    num_skipped = num_documents - len(questions)
    if num_skipped:
        logger.warning(
            "%d of %d documents have no question with an answer, and are left out.", num_skipped, num_documents
        )
    return questions


def _completion_question(
    encoder: DocumentEncoder, tokenizer: PreTrainedTokenizerFast, number: int, document: Completion
) -> _Question:
    """Makes the question whose reference is the document's completion."""
    prompt, completion = document.parts
    prompt_ids = encoder.plain_prompt(prompt)
    # A space at the prompt's end is left to the answer's first token, which is where training saw it.
    num_shared = common_prefix_length(prompt_ids, encoder.example(document).ids)
    if num_shared and not encoder.decode(prompt_ids[num_shared:]).strip():
        prompt_ids = prompt_ids[:num_shared]
    accepted_answers = document.accepted_answers or [completion]
    references = [answer.removesuffix(tokenizer.eos_token or "").strip() for answer in accepted_answers]
    return _Question(number, prompt, prompt_ids, references)


def _chat_question(
    encoder: DocumentEncoder, tokenizer: PreTrainedTokenizerFast, number: int, chat: Chat
) -> _Question | None:
    """Makes the question from all messages before the last answer in words, if there is such an answer."""
    answer_index = _last_answer_index(chat)
    if answer_index is None:
        return None
    messages, tools, _ = chat.parts
    earlier_messages = messages[:answer_index]
    if tokenizer.chat_template:
        encoder.check_nothing_is_lost(earlier_messages, tools)
        prompt_ids = encoder.prompt(earlier_messages, tools)
    else:
        contents = [message["content"] for message in earlier_messages if message["content"]]
        prompt_ids = encoder.plain_prompt("\n\n".join(contents))
    if not prompt_ids:
        return None
    accepted_answers = chat.accepted_answers or [messages[answer_index]["content"]]
    references = [answer.strip() for answer in accepted_answers]
    return _Question(number, earlier_messages[-1]["content"], prompt_ids, references)


def _default_new_tokens(model: PreTrainedModel, encoder: DocumentEncoder, questions: list[_Question]) -> int:
    """Returns the most tokens in an answer, where the caller has set no limit."""
    if answers_with_one_token(model):
        return 1
    references = encoder.encode([reference for question in questions for reference in question.references])
    return max(_DEFAULT_NEW_TOKENS, 2 * max(map(len, references)))


def _batches(
    questions: Sequence[_Question], context: int, max_new_tokens: int, batch_size: int
) -> Iterator[tuple[int, list[_Question]]]:
    """Yields the room for an answer, in tokens, and a batch of questions that all have just that room.

    A long question thus never shortens the answer to another one.
    """

    def room_after(question: _Question) -> int:
        """Returns how many tokens the answer may have, which is 0 if the prompt fills the context."""
        return max(0, min(max_new_tokens, context - len(question.prompt_ids)))

    longest_first = sorted(questions, key=lambda question: -len(question.prompt_ids))
    for room, group in groupby(longest_first, room_after):
        same_room = list(group)
        for first in range(0, len(same_room), batch_size):
            yield room, same_room[first : first + batch_size]


def _answer_key(encoder: DocumentEncoder, question: _Question) -> AnswerKey:
    """Returns the judge of the replies to a question."""
    return AnswerKey(question.references, prompt=encoder.decode(question.prompt_ids))


@contextmanager
def _without_decoding_settings(model: PreTrainedModel) -> Iterator[None]:
    """Sets aside the model's saved decoding settings, which `generate` would take for any that it is not given.

    A saved repetition penalty, for example, would change the greedy answer. The solver's settings stay. A model of
    labelled sequences also keeps `suppress_tokens`, which restricts its answer to the labels.
    """
    kept_names = set(LANGUAGE_SOLVER_ARGUMENTS)
    if answers_with_one_token(model):
        kept_names.add("suppress_tokens")
    # The object is changed and not replaced, because a wrapper such as PEFT's shares it with the model inside.
    settings = vars(model.generation_config)
    saved_settings = dict(settings)
    settings.clear()
    settings.update(vars(GenerationConfig()))
    settings.update({name: value for name, value in saved_settings.items() if name in kept_names})
    try:
        yield
    finally:
        settings.clear()
        settings.update(saved_settings)


class _StopWhenWrong(StoppingCriteria):
    """Makes `generate` end each answer as soon as it can no longer become an exact match."""

    def __init__(self, encoder: DocumentEncoder, batch: list[_Question]) -> None:
        self._encoder = encoder
        self._keys = [_answer_key(encoder, question) for question in batch]
        self._prompt_length = max(len(question.prompt_ids) for question in batch)

    def __call__(self, input_ids: Any, scores: Any, **_: Any) -> Any:
        """Returns whether each row's answer so far is wrong."""
        is_wrong = []
        for key, ids in zip(self._keys, input_ids[:, self._prompt_length :].tolist(), strict=True):
            # The last few bytes may yet become a character. More undecodable bytes than that are a mistake.
            answer_so_far = _INCOMPLETE_END.sub("", self._encoder.decode(ids))
            is_wrong.append(not key.may_become_exact_match(answer_so_far))
        return torch.tensor(is_wrong, device=input_ids.device)


class _Answerer:
    """Answers batches of questions in one process, and collects the results.

    The arguments `until_wrong` and `solver` are those of the function `answers`. `end_ids` are the tokens that end an
    answer.

    Attributes:
        answers: The answers so far, by the number of their question.
        totals: The number of `tokens` in them, and the sums of the solver's statistics over those tokens.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        encoder: DocumentEncoder,
        end_ids: list[int],
        until_wrong: bool,
        solver: dict[str, Any],
    ) -> None:
        self._model = model
        self._encoder = encoder
        self._end_ids = end_ids
        self._until_wrong = until_wrong
        self._solver = solver
        self.answers: dict[int, _Answer] = {}
        self.totals = Counter[str]()

    def answer(self, batch: list[_Question], max_new_tokens: int) -> None:
        """Answers one batch, and adds the results to `answers` and `totals`."""
        prompts = [torch.tensor(question.prompt_ids) for question in batch]
        input_ids = pad_sequence(prompts, batch_first=True, padding_value=_PADDING, padding_side="left")
        with _without_decoding_settings(self._model):
            output = self._generate(input_ids.to(self._model.device), batch, max_new_tokens)
        new_tokens = output.sequences[:, input_ids.shape[1] :].tolist()
        for row, question in enumerate(batch):
            ids = self._through_first_end(new_tokens[row])
            has_ended = ids[-1] in self._end_ids
            text = self._encoder.decode(ids[:-1] if has_ended else ids).strip()
            # A label is a whole answer, and has no end token.
            self.answers[question.number] = _Answer(text, is_finished=has_ended or answers_with_one_token(self._model))
            self.totals["tokens"] += len(ids)
            for name in _SOLVER_STATISTICS:
                if name in output:
                    self.totals[name] += int(output[name][row, : len(ids)].sum())

    def _generate(self, input_ids: Tensor, batch: list[_Question], max_new_tokens: int) -> Any:
        """Decodes greedily, up to an end token."""
        stopping_criteria = [_StopWhenWrong(self._encoder, batch)] if self._until_wrong else []
        return self._model.generate(
            input_ids.clamp_min(0),
            attention_mask=(input_ids != _PADDING).long(),
            do_sample=False,
            return_dict_in_generate=True,
            eos_token_id=self._end_ids or None,
            pad_token_id=self._end_ids[0] if self._end_ids else 0,
            max_new_tokens=max_new_tokens,
            stopping_criteria=StoppingCriteriaList(stopping_criteria),
            **self._solver,
        )

    def _through_first_end(self, ids: list[int]) -> list[int]:
        """Drops the padding that follows an answer's end token."""
        for position, token in enumerate(ids):
            if token in self._end_ids:
                return ids[: position + 1]
        return ids


def _prediction(encoder: DocumentEncoder, question: _Question, answer: _Answer) -> dict[str, Any]:
    """Returns one entry of the result's `predictions`."""
    key = _answer_key(encoder, question)
    return {
        "question": question.text,
        "reference": question.references[0],
        "accepted_answers": question.references,
        "prediction": answer.text,
        "finished": answer.is_finished,
        "correct": answer.is_finished and key.is_exact_match(answer.text),
        "final_answer_correct": answer.is_finished and key.is_final_answer_match(answer.text),
    }
