"""Cuts a seeded sample of puzzles into training and validation."""

import hashlib
import heapq
import logging
import random
from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from attractor_data.files.splits import MissingSplit, open_eval_data, open_validation_split
from attractor_data.puzzles.generators import mazes, sudokus
from attractor_data.puzzles.record import Puzzle
from attractor_data.puzzles.sources import PuzzleFile, find_puzzles, has_splits
from attractor_eval.processes import progress_bar

from ..loop.task import validation_source
from ..migration.runs import READER_VERSION
from ..recipes.schema import GridRecipe

logger = logging.getLogger(__name__)

GENERATED = "generated"
TEST_SEED = 2**31  # far from the seeds that people train with
_MAX_VALIDATION_SHARE = 1 / 8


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
    validation_name: str | None = None  # What the validation puzzles are, unless they are held out.


def _stacked(puzzles: Iterable[Puzzle]) -> Tensor:
    pairs = [torch.stack([question, answer]) for question, answer in puzzles if answer is not None]
    return torch.stack(pairs).to(torch.uint8)


def load_split(recipe: GridRecipe, puzzle: str) -> PuzzleSplit:
    return load_puzzle_data(recipe, puzzle).split


def _sample(file: PuzzleFile, puzzle: str, count: int, seed: int) -> list[Puzzle]:
    """Draws up to `count` puzzles, which must have their answers and be of one size."""
    rng = random.Random(seed)
    sample = heapq.nsmallest(count, file.records(puzzle), key=lambda _: rng.random())
    puzzles = [record.parsed(puzzle) for record in sample]
    for record, (question, answer) in zip(sample, puzzles, strict=True):
        if answer is None:
            raise ValueError(f"{record.place}: training needs the answer too. Give a CSV with question,answer.")
        if question.shape != puzzles[0].question.shape:
            raise ValueError(f"{record.place}: its size differs from {sample[0].place}. Train on one size.")
    return puzzles


def _given_validation(recipe: GridRecipe, training_file: PuzzleFile | None, reader_version: int) -> PuzzleFile | None:
    """Finds `eval_data`, or the validation split of the training data. There may be neither."""

    def find_split(source: str, split: str) -> PuzzleFile:
        if split != "train" and not has_splits(source):
            raise MissingSplit(source)
        return find_puzzles(source, split, recipe.encoding)

    if recipe.eval_data:
        return open_eval_data(partial(find_split, recipe.eval_data))
    if training_file is None or reader_version < 4:  # Earlier readers always held puzzles out.
        return None
    found = open_validation_split(partial(find_split, str(recipe.data)))
    return None if found == training_file else found


def load_puzzle_data(recipe: GridRecipe, puzzle: str, reader_version: int = READER_VERSION) -> PuzzleData:
    assert recipe.data is not None
    if recipe.data_split != GridRecipe.data_split and not has_splits(recipe.data):
        raise ValueError(f"data_split is for a folder or a Hub data set, and {recipe.data} is neither. Leave it out.")
    wanted, revision = recipe.train_puzzles + recipe.eval_puzzles, None
    file = None
    if recipe.data == GENERATED:
        shape = (recipe.maze_side, recipe.maze_min_path, recipe.maze_ties, recipe.sudoku_clues)
        puzzles = generated(puzzle, wanted, recipe.seed, *shape)
    else:
        file = find_puzzles(recipe.data, recipe.data_split, recipe.encoding)
        revision = file.revision
        puzzles = _sample(file, puzzle, wanted, recipe.seed)
    # A copy of a validation puzzle must not reach training.
    distinct = {one.question.numpy().tobytes(): one for one in puzzles}
    validation_file = _given_validation(recipe, file, reader_version)
    if validation_file is not None:
        validation = _sample(validation_file, puzzle, recipe.eval_puzzles, seed=0)
        for one in validation:
            distinct.pop(one.question.numpy().tobytes(), None)
        if not distinct:
            raise ValueError(f"All of {recipe.data} is also in {validation_file.name}. Keep the two apart.")
        split = PuzzleSplit(_stacked(distinct.values())[: recipe.train_puzzles], _stacked(validation))
        return PuzzleData(split, revision, validation_source(recipe))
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
    return PuzzleData(PuzzleSplit(training, _stacked(made)), revision, "generated puzzles")
