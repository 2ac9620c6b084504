"""LAMBADA through lm-eval, from the Hub or from a local file."""

from pathlib import Path
from typing import Any

from datasets import Dataset, DatasetDict

from attractor_hub.text_files import json_lines


def load_passages(data_file: str | None = None, **_task_metadata: Any) -> DatasetDict:
    """The data set of the `lambada_local` task."""
    if data_file is None:
        raise ValueError("""lambada_local needs its file: pass --metadata '{"data_file": "lambada_test.jsonl"}'.""")
    rows = []
    for number, row in json_lines(Path(data_file)):
        if not isinstance(row.get("text"), str) or " " not in row["text"]:
            raise ValueError(f'{data_file}, line {number}: expected {{"text": "a passage of several words"}}.')
        context, _, last_word = row["text"].rpartition(" ")
        rows.append({"context": context, "last_word": last_word})
    if not rows:
        raise ValueError(f"{data_file} holds no passages. Check the path.")
    return DatasetDict(test=Dataset.from_list(rows))
