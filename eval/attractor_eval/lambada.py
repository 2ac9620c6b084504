"""LAMBADA through lm-eval, from the Hub or from a local file."""

import sys
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset, DatasetDict, load_dataset
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.errors import require
from attractor_data.files.json_files import json_lines

from .convergence import counting_solves
from .harness import harness_model, unpadded_tokens
from .processes import is_main_process, own_share, summed_over_processes

HUB_DATASET = "EleutherAI/lambada_openai"


def _passages(data_file: str | Path | None, encoding: str | None = None) -> list[tuple[str, str]]:
    """Each is a context and its last word."""
    if data_file is None:
        if encoding:
            raise ValueError("An encoding applies to a local file. Pass one as --data, or leave out --encoding.")
        try:
            texts = list(load_dataset(HUB_DATASET, "default", split="test")["text"])
        except OSError as error:
            raise OSError(f"Could not fetch {HUB_DATASET} ({error}). Pass a local copy as --data.") from error
    else:
        texts = []
        for number, row in json_lines(Path(data_file), encoding):
            if not isinstance(row.get("text"), str) or " " not in row["text"]:
                raise ValueError(f'{data_file}, line {number}: expected {{"text": "a passage of several words"}}.')
            texts.append(row["text"])
    if not texts:
        raise ValueError(f"{data_file} holds no passages. Check the path.")
    return [text.rpartition(" ")[::2] for text in texts]


def load_passages(data_file: str | None = None, **_task_metadata: Any) -> DatasetDict:
    """The data set of `lambada_local`, the task for the `lm_eval` command."""
    if data_file is None:
        raise ValueError("""lambada_local needs its file: pass --metadata '{"data_file": "lambada_test.jsonl"}'.""")
    return DatasetDict(test=Dataset.from_list([{"context": c, "last_word": w} for c, w in _passages(data_file)]))


def lambada(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    data_file: str | Path | None = None,
    limit: int | None = None,
    batch_size: int = 8,
    progress: bool = False,
    encoding: str | None = None,
) -> dict[str, Any]:
    """Scores the last word of each passage, as lm-eval's lambada_openai does.

    Returns `accuracy`, `perplexity`, `n` and, if the model has a solver, `solver_converged`: the share of the passages'
    tokens whose solve converged.
    """
    instance = require("lm_eval.api.instance", "eval").Instance
    passages = own_share(_passages(data_file, encoding)[:limit])
    requests = [instance("loglikelihood", {}, (context, f" {word}"), i) for i, (context, word) in enumerate(passages)]
    lm = harness_model(model, tokenizer, batch_size)
    shows_bar = progress and is_main_process() and sys.stderr.isatty()
    with counting_solves(model, unpadded_tokens) as count:
        answers = lm.loglikelihood(requests, disable_tqdm=not shows_bar)
    nats = -sum(total for total, _ in answers)
    correct = sum(is_greedy for _, is_greedy in answers)
    totals = summed_over_processes({"n": len(answers), "nats": nats, "correct": correct, **vars(count)})
    loss = torch.tensor(totals["nats"] / totals["n"], dtype=torch.float64)  # math.exp raises at an overflow
    results = {"accuracy": totals["correct"] / totals["n"], "perplexity": loss.exp().item(), "n": totals["n"]}
    if totals["solves"]:
        results["solver_converged"] = totals["converged"] / totals["solves"]
    return results
