"""Seeded training puzzles with their answers. The searches here make labels; no model's answer passes through them."""

import random
from collections.abc import Iterator

import torch
from torch import Tensor

from modeling_attractor.grid_puzzles import GOAL, MAX_MAZE_SIDE, PATH, START, WALL, steps_from

from .record import Puzzle

_UNITS = [(cell // 9, 9 + cell % 9, 18 + cell // 27 * 3 + cell % 9 // 3) for cell in range(81)]
_ALL_DIGITS = 0b1111111110
_WALL_SHARES = (0.28, 0.45)  # as in Maze-Hard
_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
_MAZE_CELLS_AT_ONCE = 2**16
_FRUITLESS_ROUNDS = 200


def _complete(cells: list[int], used: list[int], rng: random.Random | None = None) -> list[int] | None:
    """Any solution, by backtracking. `used` has a bit for each digit that a row, column or box holds."""
    cell, options, fewest = -1, 0, 10
    for index, (row, column, box) in enumerate(_UNITS):
        if not cells[index] and (free := _ALL_DIGITS & ~(used[row] | used[column] | used[box])).bit_count() < fewest:
            cell, options, fewest = index, free, free.bit_count()
            if fewest <= 1:
                break
    return cells if cell < 0 else _try_digits(cells, used, cell, options, rng)


def _try_digits(
    cells: list[int], used: list[int], cell: int, options: int, rng: random.Random | None = None
) -> list[int] | None:
    digits = [digit for digit in range(1, 10) if options >> digit & 1]
    for digit in rng.sample(digits, len(digits)) if rng else digits:
        filled, taken = cells.copy(), used.copy()
        filled[cell] = digit
        for unit in _UNITS[cell]:
            taken[unit] |= 1 << digit
        if solution := _complete(filled, taken, rng):
            return solution
    return None


def sudokus(seed: int, fewest_clues: int = 0) -> Iterator[Puzzle]:
    """Each has exactly one solution. Clues are taken away until none can be spared, or `fewest_clues` are left."""
    rng = random.Random(seed)
    while True:
        solution = _complete([0] * 81, [0] * 27, rng)
        assert solution is not None
        cells, used = solution.copy(), [_ALL_DIGITS] * 27
        for cell in rng.sample(range(81), 81):
            if 81 - cells.count(0) <= fewest_clues:
                break
            fewer, freed, bit = cells.copy(), used.copy(), 1 << cells[cell]
            fewer[cell], others = 0, _ALL_DIGITS & ~bit
            for unit in _UNITS[cell]:
                freed[unit] &= ~bit
                others &= ~freed[unit]
            if _try_digits(fewer, freed, cell, others) is None:
                cells, used = fewer, freed
        yield Puzzle(torch.tensor(cells).view(9, 9), torch.tensor(solution).view(9, 9))


def mazes(seed: int, side: int, min_path: int, ties: str = "up down left right") -> Iterator[Puzzle]:
    """Random walls, and a shortest path of at least `min_path` cells, start and goal included.

    Of several shortest paths, the answer is the one that at each cell takes the first move of `ties` that it can.
    """
    if sorted(names := ties.lower().replace(",", " ").split()) != sorted(_MOVES):
        raise ValueError(f"maze_ties must put {', '.join(_MOVES)} in some order, but is {ties!r}.")
    moves = [_MOVES[name] for name in names]
    if not 2 <= side <= MAX_MAZE_SIDE:
        raise ValueError(f"maze_side must be from 2 to {MAX_MAZE_SIDE}, but is {side}.")
    generator, count, fruitless = torch.Generator().manual_seed(seed), max(1, _MAZE_CELLS_AT_ONCE // side**2), 0
    while fruitless < _FRUITLESS_ROUNDS:
        shares = torch.empty(count, 1).uniform_(*_WALL_SHARES, generator=generator)
        order = torch.rand(count, side * side, generator=generator).argsort().view(count, side, side)
        walls, goal = order < (shares * side**2).round()[..., None], order == side**2 - 1
        to_goal = steps_from(goal, ~walls)
        far = to_goal >= max(1, min_path - 1)
        starts = (torch.rand(far.shape, generator=generator) + far).flatten(1).argmax(dim=1)
        usable = far.any(dim=(1, 2)).nonzero()[:, 0].tolist()
        fruitless = 0 if usable else fruitless + 1
        for index in usable:
            question = walls[index] * WALL + goal[index] * GOAL
            question.view(-1)[starts[index]] = START
            yield Puzzle(
                question, _with_path(question, to_goal[index].tolist(), *divmod(int(starts[index]), side), moves)
            )
    raise ValueError(f"Found no {side} x {side} maze with a path of {min_path} cells. Lower maze_min_path.")


def _with_path(
    question: Tensor, to_goal: list[list[int]], row: int, column: int, moves: list[tuple[int, int]]
) -> Tensor:
    answer, side = question.tolist(), len(to_goal)
    for left in range(to_goal[row][column] - 1, 0, -1):
        near = [(row + down, column + right) for down, right in moves]
        row, column = next((r, c) for r, c in near if 0 <= r < side and 0 <= c < side and to_goal[r][c] == left)
        answer[row][column] = PATH
    return torch.tensor(answer)


def shuffled_sudoku(grids: Tensor, generator: torch.Generator) -> Tensor:
    """The same puzzle in disguise: (..., 9, 9) with digits, bands, stacks and their lines permuted, maybe turned."""

    def order(count: int) -> Tensor:
        return torch.randperm(count, generator=generator)

    rows, columns = (torch.cat([3 * band + order(3) for band in order(3)]) for _ in range(2))
    grids = torch.cat([torch.zeros(1, dtype=torch.long), order(9) + 1])[grids[..., rows, :][..., columns]]
    return grids.mT if order(2)[0] else grids
