"""Scores a model on LAMBADA, which asks for the last word of a passage.

`lambada` runs the benchmark through lm-eval, with the passages from the Hub or from a local file. `load_passages` gives
the same local file to the `lm_eval` command, through tasks/lambada_local.yaml.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from datasets import Dataset, DatasetDict, load_dataset
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.errors import require
from attractor_data.files.json_files import json_lines

from .convergence import counting_solves
from .harness import harness_model, unpadded_tokens
from .perplexity import perplexity_from_loss
from .processes import is_main_process, process_share, summed_over_processes

HUB_DATASET = "EleutherAI/lambada_openai"


class _Passage(NamedTuple):
    """Holds a passage, split at its last space.

    Args:
        context: What the model reads.
        last_word: What it must predict.
    """

    context: str
    last_word: str


def lambada(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    data_file: str | Path | None = None,
    limit: int | None = None,
    batch_size: int = 8,
    progress: bool = False,
    encoding: str | None = None,
) -> dict[str, Any]:
    """Scores the last word of each passage, as lm-eval's task lambada_openai does.

    In a process group, every process makes the same call and scores a share of the passages.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        data_file: A JSON Lines file with a `text` on each line. By default the test set comes from the Hub.
        limit: Scores only this many passages, from the start.
        batch_size: The number of passages in one call of the model.
        progress: Whether to show a progress bar, which only a terminal gets.
        encoding: The text encoding of `data_file`, such as `"latin-1"`.

    Returns:
        The `accuracy` of greedy decoding, the `perplexity` of the last words, and the number `n` of passages. An
        Attractor model also has `solver_converged`, the share of the passages' tokens that reached a fixed point.

    Raises:
        ModuleNotFoundError: If lm-eval is not installed.
        OSError: If the passages cannot be fetched or read.
        ValueError: If the file has no passages, or a line that is not one.
    """
    require("lm_eval", "eval")
    from lm_eval.api.instance import Instance

    passages = process_share(_read_passages(data_file, encoding)[:limit])
    requests = [
        Instance("loglikelihood", {}, (passage.context, f" {passage.last_word}"), index)
        for index, passage in enumerate(passages)
    ]
    harness = harness_model(model, tokenizer, batch_size)
    shows_bar = progress and is_main_process() and sys.stderr.isatty()
    with counting_solves(model, unpadded_tokens) as count:
        responses = harness.loglikelihood(requests, disable_tqdm=not shows_bar)

    totals = summed_over_processes(
        {
            # "nats" is the summed loss of the last words. An Attractor model makes one "solve" for each token, which
            # has "converged" if it reached a fixed point.
            "n": len(responses),
            "nats": -sum(log_probability for log_probability, _ in responses),
            "correct": sum(is_greedy for _, is_greedy in responses),
            "solves": count.solves,
            "converged": count.converged,
        }
    )
    results = {
        "accuracy": totals["correct"] / totals["n"],
        "perplexity": perplexity_from_loss(totals["nats"] / totals["n"]),
        "n": totals["n"],
    }
    if totals["solves"]:
        results["solver_converged"] = totals["converged"] / totals["solves"]
    return results


def load_passages(data_file: str | None = None, **_task_metadata: Any) -> DatasetDict:
    """Loads the data set of `lambada_local`, a task for the `lm_eval` command.

    Args:
        data_file: A JSON Lines file with a `text` on each line, as named in the command's `--metadata`.
        **_task_metadata: The rest of the task's metadata, which lm-eval passes too.

    Returns:
        A `test` split with the columns `context` and `last_word`.

    Raises:
        ValueError: If no file is named, or it has no passages, or a line that is not one.
    """
    if data_file is None:
        raise ValueError("""lambada_local needs its file: pass --metadata '{"data_file": "lambada_test.jsonl"}'.""")
    rows = [passage._asdict() for passage in _read_passages(data_file)]
    return DatasetDict(test=Dataset.from_list(rows))


def _read_passages(data_file: str | Path | None, encoding: str | None = None) -> list[_Passage]:
    """Returns the passages of a local file, or those on the Hub if there is no file."""
    if data_file is None and encoding:
        raise ValueError("An encoding applies to a local file. Pass one as --data, or leave out --encoding.")
    texts = _hub_texts() if data_file is None else _local_texts(data_file, encoding)
    if not texts:
        raise ValueError(f"{data_file} holds no passages. Check the path.")
    passages = []
    for text in texts:
        context, _, last_word = text.rpartition(" ")
        passages.append(_Passage(context, last_word))
    return passages


def _hub_texts() -> list[str]:
    """Downloads the texts of the test set."""
    try:
        return list(load_dataset(HUB_DATASET, "default", split="test")["text"])
    except OSError as error:
        raise OSError(f"Could not fetch {HUB_DATASET} ({error}). Pass a local copy as --data.") from error


def _local_texts(data_file: str | Path, encoding: str | None) -> list[str]:
    """Reads the texts of a JSON Lines file, and raises at a line that has no text of two words or more."""
    texts = []
    for line_number, row in json_lines(Path(data_file), encoding):
        text = row.get("text")
        if not isinstance(text, str) or " " not in text:
            raise ValueError(f'{data_file}, line {line_number}: expected {{"text": "a passage of several words"}}.')
        texts.append(text)
    return texts
