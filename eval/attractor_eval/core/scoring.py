"""Reads the rows of one CORE task, builds their prompts, and counts the rows that a model gets right.

CORE is the suite of 22 benchmark tasks from DataComp-LM (DCLM), whose data comes in one zip file, the *bundle*. A *row*
is one question. It has one or more *options*, each of which is a context, the task's delimiter and a continuation. A
multiple choice row has one context and several continuations, a schema row has several contexts and one continuation,
and a completion row has one of each.

A prompt is a few solved rows, the *shots*, and then one option. The kind of task decides which tokens are scored:

    multiple choice    those after the tokens that all prompts start with; the lowest mean loss wins
    schema             those that all prompts end with; the lowest mean loss wins
    completion         those of the continuation; each must be the model's likeliest

The shuffle, the draw of the shots and these rules are those of the evaluator of the paper "Solve the Loop". Any change
to them moves the scores, and must raise `_SCORING_VERSION` in suite.py.
"""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from transformers import PreTrainedModel

from attractor_data.files.json_files import json_lines
from attractor_data.tokenization.encoder import DocumentEncoder, common_prefix_length

from ..model_properties import context_length
from .likelihoods import Likelihood, LikelihoodScorer, Request
from .tasks import COMPLETION, MULTIPLE_CHOICE, SCHEMA, CoreTask

Row = dict[str, Any]

_SHUFFLE_SEED = 1337
# The fields of a row, by the kind of task. `gold` is the index of the right option.
_ROW_FIELDS = {
    MULTIPLE_CHOICE: ("query", "choices", "gold"),
    SCHEMA: ("continuation", "context_options", "gold"),
    COMPLETION: ("context", "continuation"),
}
# The tokenizer of the paper's authors declares no BOS, and their evaluator then opens every prompt with this token.
_AUTHORS_FIRST_TOKEN = 1


def read_rows(path: Path, task: CoreTask) -> list[Row]:
    """Reads and shuffles a task's rows.

    Args:
        path: The task's JSON Lines file.
        task: The task.

    Returns:
        The rows, in the order in which CORE scores them.

    Raises:
        ValueError: If a row lacks a field of its kind, or there are too few rows to draw the shots from.
    """
    rows = []
    for line_number, row in json_lines(path):
        if not _is_valid(row, task.kind):
            fields = ", ".join(_ROW_FIELDS[task.kind])
            raise ValueError(f"{path}, line {line_number}: expected {fields}. Get a fresh bundle.")
        rows.append(row)
    if len(rows) <= task.shots:
        raise ValueError(f"{path} has {len(rows)} rows, too few for {task.shots} shots. Get a fresh bundle.")
    random.Random(_SHUFFLE_SEED).shuffle(rows)
    return rows


def _is_valid(row: Row, kind: str) -> bool:
    """Returns whether a row has the fields of its kind of task, each of the right type."""
    values = [row.get(name) for name in _ROW_FIELDS[kind]]
    if kind == COMPLETION:
        context, continuation = values
        return isinstance(context, str) and isinstance(continuation, str) and continuation != ""
    text, options, gold = values
    if not isinstance(options, list) or not all(isinstance(part, str) for part in [text, *options]):
        return False
    return isinstance(gold, int) and 0 <= gold < len(options)


def prompts(rows: list[Row], index: int, task: CoreTask, seed: int) -> list[str]:
    """Builds the prompts of one row.

    Args:
        rows: All rows of the task, as `read_rows` returns them.
        index: The index of the row to ask.
        task: The task.
        seed: Together with `index`, decides which other rows are the shots.

    Returns:
        One prompt for each option. A completion has two: one without its continuation, and then one with it.
    """
    # This is the same draw as from a list of the other rows' indices, without building that list.
    draws = random.Random(seed + index).sample(range(len(rows) - 1), task.shots)
    shot_indices = [draw if draw < index else draw + 1 for draw in draws]
    shots = "".join(_right_option(rows[shot_index], task) + "\n\n" for shot_index in shot_indices)

    row = rows[index]
    texts = [shots + option for option in _options(row, task)]
    if task.kind == COMPLETION:
        without_continuation = texts[0].removesuffix(row["continuation"]).strip()
        return [without_continuation, texts[0]]
    return texts


def _options(row: Row, task: CoreTask) -> list[str]:
    """Returns the text of each of a row's options."""
    if task.kind == MULTIPLE_CHOICE:
        return [row["query"] + task.delimiter + choice for choice in row["choices"]]
    contexts = row["context_options"] if task.kind == SCHEMA else [row["context"].strip()]
    return [context + task.delimiter + row["continuation"] for context in contexts]


def _right_option(row: Row, task: CoreTask) -> str:
    """Returns the text of a row's right option."""
    gold = 0 if task.kind == COMPLETION else row["gold"]
    return _options(row, task)[gold]


def first_token(model: PreTrainedModel, encoder: DocumentEncoder) -> int | None:
    """Chooses the token that opens every prompt.

    Args:
        model: Any causal language model.
        encoder: An encoder with the model's tokenizer.

    Returns:
        BOS or else EOS, as lm-eval chooses, or None if there is neither. A checkpoint of the paper's authors gets token
        1 instead, as in their evaluator.
    """
    tokenizer = encoder.tokenizer
    if opens_as_the_authors(model, encoder):
        return _AUTHORS_FIRST_TOKEN
    return tokenizer.eos_token_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id


def opens_as_the_authors(model: PreTrainedModel, encoder: DocumentEncoder) -> bool:
    """Tells whether `model`, whose tokenizer `encoder` has, is a checkpoint of the paper's authors."""
    # Their tokenizer has this token, but unlike ours never puts it before a text, so its `opening` ids are empty.
    has_authors_tokenizer = encoder.tokenizer.bos_token == "<|bos|>" and not encoder.opening
    return model.config.model_type == "attractor" and has_authors_tokenizer


def row_requests(
    model: PreTrainedModel, encoder: DocumentEncoder, task: CoreTask, rows: list[Row], index: int, seed: int
) -> list[Request]:
    """Tokenizes the prompts of one row, and marks the tokens that are scored.

    Args:
        model: The model, whose context the prompts must fit.
        encoder: An encoder with the model's tokenizer.
        task: The task.
        rows: All rows of the task, as `read_rows` returns them.
        index: The index of the row.
        seed: Decides the shots.

    Returns:
        One request for each of the row's options.
    """
    opening_token = first_token(model, encoder)
    opening = [] if opening_token is None else [opening_token]
    prompt_ids = [opening + ids for ids in encoder.encode(prompts(rows, index, task, seed))]
    return _requests(prompt_ids, task.kind, context_length(model))


def count_correct(
    scorer: LikelihoodScorer,
    encoder: DocumentEncoder,
    task: CoreTask,
    rows: list[Row],
    indices: Sequence[int],
    seed: int,
) -> int:
    """Scores some of a task's rows.

    Args:
        scorer: Holds the model.
        encoder: An encoder with the model's tokenizer.
        task: The task.
        rows: All rows of the task, as `read_rows` returns them.
        indices: The indices of the rows to score.
        seed: Decides the shots.

    Returns:
        How many of those rows the model gets right.
    """
    requests_by_row = [row_requests(scorer.model, encoder, task, rows, index, seed) for index in indices]
    likelihoods = scorer.score(requests_by_row)
    return sum(
        _is_correct(rows[index], task.kind, requests, likelihoods)
        for index, requests in zip(indices, requests_by_row, strict=True)
    )


def _requests(prompt_ids: list[list[int]], kind: str, context: int) -> list[Request]:
    """Cuts each of a row's prompts into the tokens that are read and those that are scored.

    `prompt_ids` has the tokens of the prompts that `prompts` built. The cut follows the table at the top of this file.
    """
    if kind == SCHEMA:
        common_suffix_length = common_prefix_length(*(ids[::-1] for ids in prompt_ids))
        scored_lengths = [common_suffix_length] * len(prompt_ids)
    else:
        num_shared = common_prefix_length(*prompt_ids)
        if kind == COMPLETION:
            prompt_ids = prompt_ids[1:]  # the first prompt only served to find where the continuation starts
        # Even the shortest prompt must have a token to score.
        first_scored = min(num_shared, min(map(len, prompt_ids)) - 1)
        scored_lengths = [len(ids) - first_scored for ids in prompt_ids]

    requests = []
    for ids, scored_length in zip(prompt_ids, scored_lengths, strict=True):
        ids = ids[-context:]  # a prompt that is too long loses its start
        scored_length = max(1, min(scored_length, len(ids) - 1))  # both parts keep at least one token
        requests.append(Request(tuple(ids[:-scored_length]), tuple(ids[-scored_length:])))
    return requests


def _is_correct(row: Row, kind: str, requests: list[Request], likelihoods: dict[Request, Likelihood]) -> bool:
    """Judges a row from each request's log-probability, and from whether greedy decoding would give its tokens."""
    if kind == COMPLETION:
        return likelihoods[requests[0]].is_greedy
    mean_log_probabilities = [likelihoods[request].log_probability / len(request.scored_ids) for request in requests]
    return mean_log_probabilities.index(max(mean_log_probabilities)) == row["gold"]
