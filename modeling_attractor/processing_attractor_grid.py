"""Defines the processor that is saved with a grid model, which is a model that solves Sudoku or mazes.

The processor does for a puzzle what a tokenizer does for text.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import BatchFeature, ProcessorMixin

from .grid_puzzles import as_text, check_puzzle, parse


class AttractorGridProcessor(ProcessorMixin):
    """Turns the text of puzzles into `input_ids`, and a model's answers back into text.

    A Sudoku is 81 cells with `.` or `0` for a blank, on one line or drawn as a grid.

    A maze has `#` for a wall, a space for an open cell, `S` for the start and `G` for the goal. An answer marks the
    path with `o`. Each row is a line, but a square maze may also be written on one line.

    Args:
        puzzle: The kind of puzzle, `"sudoku"` or `"maze"`.

    Raises:
        ValueError: If the kind of puzzle is unknown.
    """

    def __init__(self, puzzle: str = "sudoku") -> None:
        check_puzzle(puzzle)
        self.puzzle = puzzle
        super().__init__()

    def __call__(self, text: str | Sequence[str], return_tensors: str = "pt") -> Any:
        """Encodes one puzzle, or a batch of puzzles of the same size.

        Args:
            text: The text of a puzzle, or a sequence of such texts.
            return_tensors: The type of the result: `"pt"` for torch, or `"np"` for NumPy.

        Returns:
            A `BatchFeature` with `input_ids` of shape (batch, height, width).

        Raises:
            ValueError: If a text is not a puzzle of this kind, the batch is empty, or its puzzles differ in size.
        """
        texts = [text] if isinstance(text, str) else text
        grids = [parse(puzzle_text, self.puzzle) for puzzle_text in texts]
        if len({grid.shape for grid in grids}) != 1:
            raise ValueError("A batch needs at least one puzzle, and all of one size. Pass each size on its own.")
        return BatchFeature({"input_ids": torch.stack(grids)}, tensor_type=return_tensors)

    def decode(self, grid: Tensor) -> str:
        """Writes one grid as text.

        Args:
            grid: Token ids of shape (height, width).

        Returns:
            A Sudoku as 81 characters, or a maze with one row on each line.

        Raises:
            ValueError: If `grid` does not have two dimensions.
        """
        if grid.ndim != 2:
            raise ValueError(f"decode takes one grid, but the shape is {tuple(grid.shape)}. Use batch_decode.")
        return as_text(grid, self.puzzle)

    def batch_decode(self, grids: Tensor) -> list[str]:
        """Writes each grid of a batch as text, as `decode` does.

        Args:
            grids: Token ids of shape (batch, height, width).

        Returns:
            One text for each grid.
        """
        return [self.decode(grid) for grid in grids]

    @property
    def model_input_names(self) -> list[str]:
        """Returns the names of the model's arguments that the processor makes."""
        return ["input_ids"]
