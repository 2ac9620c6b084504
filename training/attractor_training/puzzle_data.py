"""Finds the puzzles behind `--data`, and cuts a seeded sample of them into training and validation."""

import hashlib
import heapq
import random
from collections.abc import Iterator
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

GENERATED = "generated"
_MAX_VALIDATION_SHARE = 1 / 8


def is_hub_source(source: str) -> bool:
    return "/" in source and is_hub_dataset(source) and Path(source).suffix.lower() != ".sdk"


def open_records(source: str, puzzle: str, split: str) -> Iterator[Record]:
    """From a file, or from `{split}.csv` of a Hub data set, as Sudoku-Extreme and Maze-Hard are laid out."""
    path = Path(source)
    if is_hub_source(source):
        name = f"{split}.csv"
        try:
            path = Path(
                retrying(lambda: hf_hub_download(source, name, repo_type="dataset"), source, FIRST_CONTACT_RETRIES)
            )
        except HfHubHTTPError as error:
            raise FileNotFoundError(
                f"{source} is neither a local file nor a Hub data set with a {name}. Check the name and --data_split."
            ) from error
        source = f"{source}/{name}"
    elif path.is_dir():
        raise IsADirectoryError(f"{source} is a folder. Give one file of puzzles.")
    return records(numbered_lines(path), source, puzzle)


def generated(puzzle: str, count: int, seed: int, maze_side: int, maze_min_path: int) -> list[Puzzle]:
    stream = sudokus(seed) if puzzle == "sudoku" else mazes(seed, maze_side, maze_min_path)
    return list(progress_bar(islice(stream, count), total=count, desc="generating", unit="puzzle", leave=False))


class PuzzleSplit(NamedTuple):
    """Both are (count, 2, height, width): questions beside their answers."""

    training: Tensor
    validation: Tensor

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(torch.cat(self).numpy().tobytes()).hexdigest()[:32]


def load_split(recipe: GridRecipe, puzzle: str) -> PuzzleSplit:
    assert recipe.data is not None
    if recipe.data_split != GridRecipe.data_split and not is_hub_source(recipe.data):
        raise ValueError(f"data_split is for a Hub data set, and {recipe.data} is none. Leave it out.")
    wanted = recipe.train_puzzles + recipe.eval_puzzles
    if recipe.data == GENERATED:
        puzzles = generated(puzzle, wanted, recipe.seed, recipe.maze_side, recipe.maze_min_path)
    else:
        rng = random.Random(recipe.seed)
        rows = open_records(recipe.data, puzzle, recipe.data_split)
        sample = heapq.nsmallest(wanted, rows, key=lambda _: rng.random())
        puzzles = [record.parsed(puzzle) for record in sample]
        for record, (question, answer) in zip(sample, puzzles, strict=True):
            if answer is None:
                raise ValueError(f"{record.place}: training needs the answer too. Give a CSV with question,answer.")
            if question.shape != puzzles[0].question.shape:
                raise ValueError(f"{record.place}: its size differs from {sample[0].place}. Train on one size.")
    # A copy of a validation puzzle must not reach training.
    distinct = {question.numpy().tobytes(): (question, answer) for question, answer in puzzles if answer is not None}
    if len(distinct) < 2:
        raise ValueError(f"{recipe.data} has one puzzle, and one is held out for validation. Add more.")
    pairs = torch.stack([torch.stack(pair).to(torch.uint8) for pair in distinct.values()])
    held_out = min(recipe.eval_puzzles, max(1, int(_MAX_VALIDATION_SHARE * len(pairs))))
    return PuzzleSplit(pairs[held_out:][: recipe.train_puzzles], pairs[:held_out])
