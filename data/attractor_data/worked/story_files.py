"""Writes generated stories to a file of questions and answers, for training or for evaluation."""

from pathlib import Path
from typing import Any

from ..files.atomic import write_json_lines
from .examples import WorkedExample, split_sentences
from .generators import STORY_GENERATORS, generate_examples
from .liar_wordings import WORDINGS
from .liars import LIARS, stories

# A file may have this many statements over all its stories, since they are all made in memory before they are written.
_MOST_STATEMENTS = 10**7


def write_stories(
    path: str | Path,
    count: int,
    statements: int,
    chains: int = 1,
    split: str = "test",
    wordings: str = "plain",
    seed: int = 0,
    task: str = LIARS,
    with_steps: bool = False,
    min_statements: int | None = None,
) -> None:
    """Writes stories to a new JSON Lines file, with the columns `question` and `answer`.

    Args:
        path: The new file, whose name ends in `.jsonl`.
        count: The number of stories.
        statements: The statements in each story, each of which has a step.
        chains: For liars, the number of chains that are interleaved in each story. In a chain, each speaker talks
            about the one before.
        split: `"train"` or `"test"`. The two are drawn apart, and for liars they use different names.
        wordings: For liars, the set of phrases. `"plain"` is the wording of BIG-Bench Hard's web of lies. `"few"` and
            `"many"` add other ways to say the same, for training. `"new-verbs"` and `"new"` are kept for tests.
        seed: Chooses among the sets of stories.
        task: `"liars"`, `"rooms"`, `"swaps"` or `"shuffles"`.
        with_steps: Whether to add the column `steps`, which makes each row a worked example.
        min_statements: If given, the stories' lengths are spread evenly from this number up to `statements`.

    Raises:
        FileExistsError: The file exists.
        ValueError: Its name has another ending, it would be too large, or an argument is unknown or does not apply.
    """
    path = Path(path)
    if path.exists():
        raise FileExistsError(f"{path} exists already. Choose another name.")
    if path.suffix.lower() != ".jsonl":
        raise ValueError(f"The stories are written as JSON Lines. Give a name that ends in .jsonl, and not {path}.")
    if count * statements > _MOST_STATEMENTS:
        raise ValueError(f"A file holds at most {_MOST_STATEMENTS:,} statements. Write several, each with its --seed.")
    if split not in ("train", "test") or wordings not in WORDINGS:
        raise ValueError(f"split must be train or test, and wordings must be one of {', '.join(WORDINGS)}.")
    if task not in STORY_GENERATORS:
        raise ValueError(f"Unknown task {task!r}. Choose from {', '.join(STORY_GENERATORS)}.")
    if task != LIARS and (chains != 1 or wordings != "plain"):
        raise ValueError(f"chains and wordings are for liars, and not for {task}. Leave them out.")
    lengths = range(min_statements or statements, statements + 1)
    if not lengths:
        raise ValueError(f"min_statements ({min_statements}) is above statements ({statements}). Lower it.")

    examples = []
    for index, length in enumerate(lengths):
        share = len(range(index, count, len(lengths)))
        if task == LIARS:
            # A story that is shorter than the longest may have too few statements for all chains.
            num_chains = chains if length == statements else min(chains, length)
            drawn = stories(share, length, num_chains, f"{split} {seed}", split == "test", WORDINGS[wordings])
            examples += [story.worked_example for story in drawn]
        else:
            examples += generate_examples(task, share, length, f"{split} {seed}")
    write_json_lines(path, (_as_row(example, with_steps) for example in examples))


def _as_row(example: WorkedExample, with_steps: bool) -> dict[str, Any]:
    """Returns an example's row. Its question is a list only if the steps need pieces other than its sentences."""
    if not with_steps:
        return {"question": example.question, "answer": example.answer}
    is_cut_into_sentences = split_sentences(example.question) == example.pieces
    question = example.question if is_cut_into_sentences else example.pieces
    return {"question": question, "steps": example.steps, "answer": example.answer}
