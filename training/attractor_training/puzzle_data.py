"""Finds the puzzles behind `--data`, and cuts a seeded sample of them into training and validation."""

import hashlib
import heapq
import logging
import random
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import torch
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import HfHubHTTPError
from torch import Tensor

from attractor_eval.processes import progress_bar
from attractor_hub.text_files import numbered_lines

from .puzzle_files import Puzzle, Record, records
from .puzzle_generators import mazes, sudokus
from .recipe import GridRecipe
from .sources import FIRST_CONTACT_RETRIES, is_hub_dataset, retrying

logger = logging.getLogger(__name__)

GENERATED = "generated"
_MAX_VALIDATION_SHARE = 1 / 8


def is_hub_source(source: str) -> bool:
    return "/" in source and is_hub_dataset(source) and Path(source).suffix.lower() != ".sdk"


class PuzzleFile(NamedTuple):
    path: Path
    name: str  # for messages
    revision: str | None = None  # of a Hub data set

    def records(self, puzzle: str) -> Iterator[Record]:
        return records(numbered_lines(self.path), self.name, puzzle)


def find_puzzles(source: str, split: str) -> PuzzleFile:
    """A file, or `{split}.csv` of a Hub data set, as Sudoku-Extreme and Maze-Hard are laid out."""
    if not is_hub_source(source):
        if Path(source).is_dir():
            raise IsADirectoryError(f"{source} is a folder. Give one file of puzzles.")
        return PuzzleFile(Path(source), source)
    name = f"{split}.csv"
    try:
        path = Path(retrying(lambda: hf_hub_download(source, name, repo_type="dataset"), source, FIRST_CONTACT_RETRIES))
    except HfHubHTTPError as error:
        raise FileNotFoundError(
            f"{source} is neither a local file nor a Hub data set with a {name}. Check the name and --data_split."
        ) from error
    return PuzzleFile(path, f"{source}/{name}", path.parts[-1 - len(Path(name).parts)])  # snapshots/REVISION/name


def open_records(source: str, puzzle: str, split: str) -> Iterator[Record]:
    return find_puzzles(source, split).records(puzzle)


def generated(
    puzzle: str,
    count: int,
    seed: int,
    maze_side: int,
    maze_min_path: int,
    maze_ties: str = GridRecipe.maze_ties,
    sudoku_clues: int = 0,
) -> list[Puzzle]:
    stream = sudokus(seed, sudoku_clues) if puzzle == "sudoku" else mazes(seed, maze_side, maze_min_path, maze_ties)
    return list(progress_bar(islice(stream, count), total=count, desc="generating", unit="puzzle", leave=False))


class PuzzleSplit(NamedTuple):
    """Both are (count, 2, height, width): questions beside their answers."""

    training: Tensor
    validation: Tensor

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(torch.cat([part.flatten() for part in self]).numpy().tobytes()).hexdigest()[:32]


class PuzzleData(NamedTuple):
    split: PuzzleSplit
    revision: str | None  # of a Hub data set
    held_out: bool = True  # otherwise the validation puzzles are generated


def _stacked(puzzles: Iterable[Puzzle]) -> Tensor:
    pairs = [torch.stack([question, answer]) for question, answer in puzzles if answer is not None]
    return torch.stack(pairs).to(torch.uint8)


def load_split(recipe: GridRecipe, puzzle: str) -> PuzzleSplit:
    return load_puzzle_data(recipe, puzzle).split


def load_puzzle_data(recipe: GridRecipe, puzzle: str) -> PuzzleData:
    assert recipe.data is not None
    if recipe.data_split != GridRecipe.data_split and not is_hub_source(recipe.data):
        raise ValueError(f"data_split is for a Hub data set, and {recipe.data} is none. Leave it out.")
    wanted, revision = recipe.train_puzzles + recipe.eval_puzzles, None
    if recipe.data == GENERATED:
        shape = (recipe.maze_side, recipe.maze_min_path, recipe.maze_ties, recipe.sudoku_clues)
        puzzles = generated(puzzle, wanted, recipe.seed, *shape)
    else:
        rng = random.Random(recipe.seed)
        file = find_puzzles(recipe.data, recipe.data_split)
        revision = file.revision
        sample = heapq.nsmallest(wanted, file.records(puzzle), key=lambda _: rng.random())
        puzzles = [record.parsed(puzzle) for record in sample]
        for record, (question, answer) in zip(sample, puzzles, strict=True):
            if answer is None:
                raise ValueError(f"{record.place}: training needs the answer too. Give a CSV with question,answer.")
            if question.shape != puzzles[0].question.shape:
                raise ValueError(f"{record.place}: its size differs from {sample[0].place}. Train on one size.")
    # A copy of a validation puzzle must not reach training.
    distinct = {one.question.numpy().tobytes(): one for one in puzzles}
    if len(distinct) < 2:
        raise ValueError(f"{recipe.data} has one puzzle, and one is held out for validation. Add more.")
    pairs = _stacked(distinct.values())
    held_out = min(recipe.eval_puzzles, max(1, int(_MAX_VALIDATION_SHARE * len(pairs))))
    if not recipe.training_first:
        return PuzzleData(PuzzleSplit(pairs[held_out:][: recipe.train_puzzles], pairs[:held_out]), revision)
    training, rest = pairs[: recipe.train_puzzles], pairs[recipe.train_puzzles :]
    if len(rest):
        return PuzzleData(PuzzleSplit(training, rest), revision)
    logger.warning("Training takes every puzzle, so validation uses generated ones.")
    side = max(pairs.shape[2:])
    made = generated(puzzle, recipe.eval_puzzles, recipe.seed, side, side, recipe.maze_ties)
    return PuzzleData(PuzzleSplit(training, _stacked(made)), revision, held_out=False)
