"""The processor that is saved with a grid model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import BatchFeature, ProcessorMixin

from .grid_puzzles import as_text, check_puzzle, parse


class AttractorGridProcessor(ProcessorMixin):
    """Turns puzzle text into `input_ids` (batch, height, width), and answers back into text.

    A Sudoku is 81 cells with `.` or `0` for a blank, on one line or drawn as a grid. A maze has `#` for a wall, a
    space for an open cell, `S`, `G`, and in an answer `o` for the path: a row on each line, or a square on one.
    """

    def __init__(self, puzzle: str = "sudoku") -> None:
        check_puzzle(puzzle)
        self.puzzle = puzzle
        super().__init__()

    def __call__(self, text: str | Sequence[str], return_tensors: str = "pt") -> Any:
        grids = [parse(one, self.puzzle) for one in ([text] if isinstance(text, str) else text)]
        if len({grid.shape for grid in grids}) != 1:
            raise ValueError("A batch needs at least one puzzle, and all of one size. Pass each size on its own.")
        return BatchFeature({"input_ids": torch.stack(grids)}, tensor_type=return_tensors)

    def decode(self, grid: Tensor) -> str:
        """One (height, width) grid: a Sudoku as 81 characters, a maze as its rows."""
        if grid.ndim != 2:
            raise ValueError(f"decode takes one grid, but the shape is {tuple(grid.shape)}. Use batch_decode.")
        return as_text(grid, self.puzzle)

    def batch_decode(self, grids: Tensor) -> list[str]:
        return [self.decode(grid) for grid in grids]

    @property
    def model_input_names(self) -> list[str]:
        return ["input_ids"]
