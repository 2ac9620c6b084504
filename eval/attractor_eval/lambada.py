"""LAMBADA through lm-eval, from the Hub or from a local file."""

import math
from pathlib import Path
from typing import Any

from datasets import Dataset, DatasetDict, load_dataset
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.errors import require
from attractor_data.files.json_files import json_lines

from .harness import harness_model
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
    """The `accuracy` and the `perplexity` of the last words, as lm-eval's lambada_openai reports them, and `n`."""
    instance = require("lm_eval.api.instance", "eval").Instance
    passages = own_share(_passages(data_file, encoding)[:limit])
    requests = [instance("loglikelihood", {}, (context, f" {word}"), i) for i, (context, word) in enumerate(passages)]
    lm = harness_model(model, tokenizer, batch_size)
    answers = lm.loglikelihood(requests, disable_tqdm=not (progress and is_main_process()))
    totals = summed_over_processes(
        {"n": len(answers), "nats": -sum(total for total, _ in answers), "correct": sum(hit for _, hit in answers)}
    )
    n = totals["n"]
    return {"accuracy": totals["correct"] / n, "perplexity": math.exp(totals["nats"] / n), "n": n}
