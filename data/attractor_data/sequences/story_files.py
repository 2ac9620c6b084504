"""Writes generated web-of-lies stories to a file of questions and answers, for training or for evaluation.

The web of lies is a task of BIG-Bench Hard. A story is such as "Ann lies. Bo says Ann lies. Does Bo tell the truth?",
and its answer is "Yes" or "No".
"""

from pathlib import Path

from ..files.atomic import write_json_lines
from .liar_wordings import WORDINGS
from .liars import stories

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
) -> None:
    """Writes stories to a new JSON Lines file, with the columns `question` and `answer`.

    Args:
        path: The new file, whose name ends in `.jsonl`.
        count: The number of stories.
        statements: The statements in each story.
        chains: The number of chains that are interleaved in each story. In a chain, each speaker talks about the one
            before.
        split: `"train"` or `"test"`. The two use different names for the speakers.
        wordings: The set of phrases. `"plain"` is the wording of BIG-Bench Hard's web of lies. `"few"` and `"many"` add
            other ways to say the same, for training. `"new-verbs"` and `"new"` have phrases that are kept for tests.
        seed: Chooses among the sets of stories.

    Raises:
        FileExistsError: The file exists.
        ValueError: Its name has another ending, it would be too large, or `split` or `wordings` is unknown.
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
    uses_test_names = split == "test"
    drawn = stories(count, statements, chains, f"{split} {seed}", uses_test_names, WORDINGS[wordings])
    write_json_lines(path, ({"question": f"Question: {story.text}", "answer": story.answer} for story in drawn))
