"""Gives a local copy of BIG-Bench Hard's web of lies to the `lm_eval` command, through tasks/web_of_lies_local.yaml."""

from typing import Any

from datasets import Dataset, DatasetDict

from .steps import read_examples_to_answer


def load_benchmark(data_file: str | None = None, **_task_metadata: Any) -> DatasetDict:
    """Loads the data set of `web_of_lies_local`, a group of tasks for the `lm_eval` command.

    Args:
        data_file: The benchmark's file, as named in the command's `--metadata`.
        **_task_metadata: The rest of the task's metadata, which lm-eval passes too.

    Returns:
        A `test` split with the columns `input` and `target`.

    Raises:
        ValueError: If no file is named, or it has no question with an answer.
    """
    if data_file is None:
        raise ValueError("""web_of_lies_local needs its file: pass --metadata '{"data_file": "web_of_lies.json"}'.""")
    rows = [{"input": example.question, "target": example.answer} for example in read_examples_to_answer(data_file)]
    return DatasetDict(test=Dataset.from_list(rows))
