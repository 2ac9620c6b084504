"""Scores the rows of one CORE task through lm-eval's model interface."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from attractor_data.files.json_files import json_lines
from attractor_data.tokenization.encoder import DocumentEncoder

from .tasks import CHOICE, COMPLETION, SCHEMA, CoreTask

Row = dict[str, Any]
_SHUFFLE_SEED = 1337
_FIELDS = {
    CHOICE: ("query", "choices", "gold"),
    SCHEMA: ("continuation", "context_options", "gold"),
    COMPLETION: ("context", "continuation"),
}


def _is_valid(row: Row, kind: str) -> bool:
    if kind == COMPLETION:
        return all(isinstance(row.get(name), str) for name in _FIELDS[kind]) and bool(row["continuation"])
    text, options, gold = (row.get(name) for name in _FIELDS[kind])
    if not isinstance(options, list) or not all(isinstance(part, str) for part in [text, *options]):
        return False
    return isinstance(gold, int) and 0 <= gold < len(options)


def read_rows(path: Path, task: CoreTask) -> list[Row]:
    """In the order that CORE scores them."""
    rows = []
    for number, row in json_lines(path):
        if not _is_valid(row, task.kind):
            raise ValueError(f"{path}, line {number}: expected {', '.join(_FIELDS[task.kind])}. Get a fresh bundle.")
        rows.append(row)
    if len(rows) <= task.shots:
        raise ValueError(f"{path} has {len(rows)} rows, too few for {task.shots} shots. Get a fresh bundle.")
    random.Random(_SHUFFLE_SEED).shuffle(rows)
    return rows


def _options(row: Row, task: CoreTask) -> list[str]:
    if task.kind == CHOICE:
        return [row["query"] + task.delimiter + choice for choice in row["choices"]]
    contexts = row["context_options"] if task.kind == SCHEMA else [row["context"].strip()]
    return [context + task.delimiter + row["continuation"] for context in contexts]


def _gold(row: Row, task: CoreTask) -> int:
    return 0 if task.kind == COMPLETION else row["gold"]


def prompts(rows: list[Row], index: int, task: CoreTask, seed: int) -> list[str]:
    """One for each option. A completion has two: without its continuation, and with it."""
    # The same draw as from a list of the other rows' indices, without building that list.
    drawn = random.Random(seed + index).sample(range(len(rows) - 1), task.shots)
    shots = [rows[other + (other >= index)] for other in drawn]
    examples = "".join(_options(shot, task)[_gold(shot, task)] + "\n\n" for shot in shots)
    whole = [examples + option for option in _options(rows[index], task)]
    return [whole[0].removesuffix(rows[index]["continuation"]).strip(), *whole] if task.kind == COMPLETION else whole


def _shared_length(sequences: Sequence[Sequence[int]]) -> int:
    columns = enumerate(zip(*sequences, strict=False))
    return next((position for position, tokens in columns if len(set(tokens)) > 1), min(map(len, sequences)))


def _requests(tokens: list[list[int]], kind: str, context: int) -> list[tuple[None, list[int], list[int]]]:
    """Cuts each option into what is given and what is scored. Both keep at least one token."""
    if kind == SCHEMA:
        scored = [_shared_length([option[::-1] for option in tokens])] * len(tokens)
    else:
        shared = _shared_length(tokens)
        tokens = tokens[1:] if kind == COMPLETION else tokens
        scored = [len(option) - min(shared, min(map(len, tokens)) - 1) for option in tokens]
    requests = []
    for option, count in zip(tokens, scored, strict=True):
        option = option[-context:]
        count = max(1, min(count, len(option) - 1))
        requests.append((None, option[:-count], option[-count:]))
    return requests


def first_token(lm: Any, encoder: DocumentEncoder) -> int | None:
    """BOS, but for the authors' checkpoints. Their tokenizer declares none, and their evaluator then takes token 1."""
    is_ours = lm.model.config.model_type == "attractor"
    return 1 if is_ours and lm.tokenizer.bos_token == "<|bos|>" and not encoder.opening else lm.prefix_token_id


def count_correct(
    lm: Any, encoder: DocumentEncoder, task: CoreTask, rows: list[Row], indices: Sequence[int], seed: int
) -> int:
    """`lm` is lm-eval's `HFLM`, which sorts the requests by length and batches them."""
    first = [] if (token := first_token(lm, encoder)) is None else [token]
    by_row = [
        _requests([first + ids for ids in encoder.encode(prompts(rows, index, task, seed))], task.kind, lm.max_length)
        for index in indices
    ]
    answers = iter(lm._loglikelihood_tokens([request for row in by_row for request in row], disable_tqdm=True))
    correct = 0
    for index, requests in zip(indices, by_row, strict=True):
        results = [next(answers) for _ in requests]
        if task.kind == COMPLETION:
            correct += results[0][1]
        else:
            means = [total / len(scored) for (total, _), (*_, scored) in zip(results, requests, strict=True)]
            correct += means.index(max(means)) == rows[index]["gold"]
    return correct
