"""Samples or generates the puzzles of a run, and divides them into training and validation.

A puzzle is a Sudoku or a maze. Its question is the unsolved grid, and its answer is the solved one. A recipe holds the
settings of a run, such as `train_puzzles` and `eval_puzzles`, the most puzzles to train and to validate on.
"""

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
from attractor_eval.progress import progress_bar

from ..recipes.schema import GridRecipe
from .data_sources import DEFAULT_RULES, DataRules, given_validation_name

logger = logging.getLogger(__name__)

# A recipe with this `data` makes its own puzzles.
GENERATED = "generated"
# Puzzles for testing are generated from this seed, which is far from the seeds that people train with.
TEST_SEED = 2**31
# Validation takes at most this share of the puzzles when it is held out, so that small data keeps most for training.
_MAX_HELD_OUT_SHARE = 1 / 8


class PuzzleSplit(NamedTuple):
    """The puzzles of a run. Both tensors have the shape `(count, 2, height, width)`: each question with its answer.

    Attributes:
        training: The puzzles to train on.
        validation: The puzzles to validate on.
    """

    training: Tensor
    validation: Tensor

    @property
    def fingerprint(self) -> str:
        """Returns a hash of all the puzzles, by which a resumed run notices that its data has changed."""
        cells = torch.cat([self.training.flatten(), self.validation.flatten()])
        return hashlib.sha256(cells.numpy().tobytes()).hexdigest()[:32]


class PuzzleData(NamedTuple):
    """The puzzles of a run, and where they came from.

    Attributes:
        split: The puzzles.
        revision: The commit at which they were read, if they are from the Hub.
        validation_name: What the validation puzzles are, for the model card. It is None if they are held out.
    """

    split: PuzzleSplit
    revision: str | None
    validation_name: str | None = None


def load_puzzle_data(recipe: GridRecipe, puzzle: str, rules: DataRules = DEFAULT_RULES) -> PuzzleData:
    """Draws a run's puzzles. The run's seed decides which ones, and no puzzle comes twice.

    The validation puzzles come from `eval_data`, or else from the validation split of `data`, or else they are held
    out from `data`.

    Args:
        recipe: The settings of the run.
        puzzle: "sudoku" or "maze".
        rules: How the data is read.

    Returns:
        The puzzles, with their origin.

    Raises:
        ValueError: A puzzle lacks its answer or differs in size, or none is left to train on.
    """
    assert recipe.data is not None
    # The class attribute is the field's default, so this asks whether the user set a split.
    if recipe.data_split != GridRecipe.data_split and not has_splits(recipe.data):
        raise ValueError(f"data_split is for a folder or a Hub data set, and {recipe.data} is neither. Leave it out.")

    count = recipe.train_puzzles + recipe.eval_puzzles
    if recipe.data == GENERATED:
        training_file = None
        puzzles = generate_puzzles(
            puzzle, count, recipe.seed, recipe.maze_side, recipe.maze_min_path, recipe.maze_ties, recipe.sudoku_clues
        )
    else:
        training_file = find_puzzles(recipe.data, recipe.data_split, recipe.encoding)
        puzzles = _sample(training_file, puzzle, count, recipe.seed)
    revision = None if training_file is None else training_file.revision
    # With each question there only once, no copy of a validation puzzle can reach training.
    by_question = {_question_key(drawn): drawn for drawn in puzzles}

    validation_file = _find_given_validation(recipe, training_file, rules)
    if validation_file is None:
        return _hold_out(recipe, puzzle, list(by_question.values()), revision)

    # The fixed seed gives every run the same validation puzzles.
    validation = _sample(validation_file, puzzle, recipe.eval_puzzles, seed=0)
    for validation_puzzle in validation:
        by_question.pop(_question_key(validation_puzzle), None)
    if not by_question:
        raise ValueError(f"All of {recipe.data} is also in {validation_file.name}. Keep the two apart.")
    training = _stacked(by_question.values())[: recipe.train_puzzles]
    return PuzzleData(PuzzleSplit(training, _stacked(validation)), revision, given_validation_name(recipe))


def generate_puzzles(
    puzzle: str,
    count: int,
    seed: int,
    maze_side: int,
    maze_min_path: int,
    maze_ties: str = GridRecipe.maze_ties,
    sudoku_clues: int = 0,
) -> list[Puzzle]:
    """Generates puzzles with their answers, and shows a progress bar meanwhile.

    Args:
        puzzle: "sudoku" or "maze".
        count: The number of puzzles.
        seed: The seed. The same one gives the same puzzles.
        maze_side: The number of cells along the side of a maze.
        maze_min_path: The fewest cells on a maze's path.
        maze_ties: The order in which a maze's answer prefers moves, where several paths are equally short.
        sudoku_clues: The fewest clues of a Sudoku. More clues make it easier.

    Returns:
        The puzzles.
    """
    stream = sudokus(seed, sudoku_clues) if puzzle == "sudoku" else mazes(seed, maze_side, maze_min_path, maze_ties)
    return list(progress_bar(islice(stream, count), total=count, desc="generating", unit="puzzle", leave=False))


def _sample(file: PuzzleFile, puzzle: str, count: int, seed: int) -> list[Puzzle]:
    """Draws up to `count` puzzles from a file, which must have their answers and be of one size."""
    rng = random.Random(seed)
    # Keeping the records with the smallest random keys samples a file of any size in one reading.
    records = heapq.nsmallest(count, file.records(puzzle), key=lambda _: rng.random())
    puzzles = [record.parsed(puzzle) for record in records]
    for record, (question, answer) in zip(records, puzzles, strict=True):
        if answer is None:
            raise ValueError(f"{record.place}: training needs the answer too. Give a CSV with question,answer.")
        if question.shape != puzzles[0].question.shape:
            raise ValueError(f"{record.place}: its size differs from {records[0].place}. Train on one size.")
    return puzzles


def _find_given_validation(recipe: GridRecipe, training_file: PuzzleFile | None, rules: DataRules) -> PuzzleFile | None:
    """Finds `eval_data`, or the validation split of the training data. There may be neither.

    It returns None then, and also if the run trains on that very split. The caller then holds puzzles out.
    """
    if recipe.eval_data:
        return open_eval_data(partial(_find_split, recipe, recipe.eval_data))
    if training_file is None or not rules.uses_validation_split:
        return None
    validation_file = open_validation_split(partial(_find_split, recipe, str(recipe.data)))
    trains_on_that_split = validation_file == training_file
    return None if trains_on_that_split else validation_file


def _find_split(recipe: GridRecipe, source: str, split: str) -> PuzzleFile:
    """Finds one split of a source. A single file has only the split "train"."""
    if split != "train" and not has_splits(source):
        raise MissingSplit(source)
    return find_puzzles(source, split, recipe.encoding)


def _hold_out(recipe: GridRecipe, puzzle: str, puzzles: list[Puzzle], revision: str | None) -> PuzzleData:
    """Divides distinct puzzles into training and validation.

    Validation takes its puzzles first, up to `_MAX_HELD_OUT_SHARE` of them. With `training_first`, it gets only those
    that training leaves over, or generated ones if none are left.
    """
    if len(puzzles) < 2:
        raise ValueError(f"{recipe.data} has one puzzle, and one is held out for validation. Add more.")
    pairs = _stacked(puzzles)
    if not recipe.training_first:
        held_out = min(recipe.eval_puzzles, max(1, int(_MAX_HELD_OUT_SHARE * len(pairs))))
        training = pairs[held_out : held_out + recipe.train_puzzles]
        return PuzzleData(PuzzleSplit(training, pairs[:held_out]), revision)

    training = pairs[: recipe.train_puzzles]
    leftovers = pairs[recipe.train_puzzles :]
    if len(leftovers):
        return PuzzleData(PuzzleSplit(training, leftovers), revision)
    logger.warning("Training takes every puzzle, so validation uses generated ones.")
    side = max(pairs.shape[2:])
    validation = generate_puzzles(
        puzzle, recipe.eval_puzzles, recipe.seed, maze_side=side, maze_min_path=side, maze_ties=recipe.maze_ties
    )
    return PuzzleData(PuzzleSplit(training, _stacked(validation)), revision, "generated puzzles")


def _question_key(puzzle: Puzzle) -> bytes:
    """Returns a key that copies of a question share."""
    return puzzle.question.numpy().tobytes()


def _stacked(puzzles: Iterable[Puzzle]) -> Tensor:
    """Stacks questions and answers into one tensor of shape `(count, 2, height, width)`, with a byte for each cell."""
    pairs = [torch.stack([question, answer]) for question, answer in puzzles if answer is not None]
    return torch.stack(pairs).to(torch.uint8)
