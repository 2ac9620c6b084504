"""Generates Sudoku and mazes with their answers, for training. The same seed always gives the same puzzles.

A *clue* is a digit that a Sudoku's question gives. The searches in this module only make puzzles and their answers.
They never help a model to solve one.
"""

import random
from collections.abc import Iterator

import torch
from torch import Tensor

from modeling_attractor.grid_puzzles import GOAL, MAX_MAZE_SIDE, PATH, START, WALL, distances_from

from .record import Puzzle
from .symbols import SUDOKU_CELLS, SUDOKU_SIDE

# While a Sudoku is searched, it is a flat list of 81 cells, with 0 for a blank. Its 27 units are the rows (0 to 8), the
# columns (9 to 17) and the boxes (18 to 26). A set of digits is an integer in which bit d stands for the digit d.
_UNIT_COUNT = 27
_ALL_DIGITS = 0b1111111110
_UNITS_OF_CELL = [(row, 9 + column, 18 + row // 3 * 3 + column // 3) for row in range(9) for column in range(9)]

# The share of a maze's cells that are walls is drawn from this range. It is the range in Maze-Hard, the benchmark of
# mazes on which the paper behind this model, "Solve the Loop", reports its scores.
_WALL_SHARE_RANGE = (0.28, 0.45)
# Each move is a change of row and a change of column.
_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
# Mazes are drawn in batches of this many cells. Changing it changes the mazes that a seed gives.
_MAZE_CELLS_PER_BATCH = 2**16
# The search gives up after this many batches in a row without a maze whose path is long enough.
_MAX_FRUITLESS_BATCHES = 200


def sudokus(seed: int, fewest_clues: int = 0) -> Iterator[Puzzle]:
    """Generates an endless stream of Sudoku, each with exactly one solution.

    Each starts as a random solved grid. Its clues are then removed in random order, wherever the solution stays unique.

    Args:
        seed: Decides the whole stream.
        fewest_clues: The number of clues at which removing stops. With 0, it goes on until the puzzle is minimal, so
            that removing any further clue would allow a second solution.

    Yields:
        Puzzles whose `question` and `answer` have shape (9, 9), with 0 for a blank.
    """
    rng = random.Random(seed)
    while True:
        solution = _solve([0] * SUDOKU_CELLS, [0] * _UNIT_COUNT, rng)
        assert solution is not None  # An empty grid always has a solution.
        question = _remove_clues(solution, fewest_clues, rng)
        shape = (SUDOKU_SIDE, SUDOKU_SIDE)
        yield Puzzle(torch.tensor(question).view(shape), torch.tensor(solution).view(shape))


def shuffled_sudoku(grids: Tensor, generator: torch.Generator) -> Tensor:
    """Augments a Sudoku by a random transformation that keeps it valid and equally hard.

    A *band* is a row of three boxes, and a *stack* is a column of three boxes. The transformation permutes the digits,
    the bands, the rows within each band, the stacks, and the columns within each stack. It may also transpose the grid.

    Args:
        grids: Integer grids with shape (..., 9, 9), such as a question and its answer. All are transformed alike.
        generator: The source of the random choices.

    Returns:
        The transformed grids, with the same shape.
    """
    row_order = _shuffled_lines(generator)
    column_order = _shuffled_lines(generator)
    blank = torch.zeros(1, dtype=torch.long)
    new_digits = torch.cat([blank, torch.randperm(SUDOKU_SIDE, generator=generator) + 1])
    grids = new_digits[grids[..., row_order, :][..., column_order]]
    transposes = torch.randperm(2, generator=generator)[0] == 1
    return grids.mT if transposes else grids


def mazes(seed: int, side: int, min_path: int, ties: str = "up down left right") -> Iterator[Puzzle]:
    """Generates an endless stream of square mazes with random walls, each with a shortest path as its answer.

    Args:
        seed: Decides the whole stream.
        side: The height and the width of each maze, from 2 to 256.
        min_path: The fewest cells on the shortest path, counting the start and the goal.
        ties: The four moves in order of preference. Of several shortest paths, the answer is the one that takes the
            first possible move at every cell.

    Yields:
        Puzzles whose `question` and `answer` have shape (side, side). A cell is 0 if it is open, 1 for a wall, 2 for
        the start, 3 for the goal, and 4 for the path.

    Raises:
        ValueError: `ties` or `side` is invalid, or no maze of this size turns up with so long a path.
    """
    move_names = ties.lower().replace(",", " ").split()
    if sorted(move_names) != sorted(_MOVES):
        raise ValueError(f"maze_ties must put {', '.join(_MOVES)} in some order, but is {ties!r}.")
    if not 2 <= side <= MAX_MAZE_SIDE:
        raise ValueError(f"maze_side must be from 2 to {MAX_MAZE_SIDE}, but is {side}.")

    moves = [_MOVES[name] for name in move_names]
    generator = torch.Generator().manual_seed(seed)
    fruitless_batches = 0
    while fruitless_batches < _MAX_FRUITLESS_BATCHES:
        fruitless_batches += 1
        for maze in _draw_maze_batch(generator, side, min_path, moves):
            fruitless_batches = 0
            yield maze
    raise ValueError(f"Found no {side} x {side} maze with a path of {min_path} cells. Lower maze_min_path.")


def _remove_clues(solution: list[int], fewest_clues: int, rng: random.Random) -> list[int]:
    """Blanks the cells of a solved grid in random order, except those without which it would have a second solution."""
    cells = solution.copy()
    used_digits = [_ALL_DIGITS] * _UNIT_COUNT
    for cell in rng.sample(range(SUDOKU_CELLS), SUDOKU_CELLS):
        if SUDOKU_CELLS - cells.count(0) <= fewest_clues:
            break
        clue = 1 << cells[cell]
        trial_cells = cells.copy()
        trial_cells[cell] = 0
        trial_used_digits = used_digits.copy()
        other_candidates = _ALL_DIGITS & ~clue
        for unit in _UNITS_OF_CELL[cell]:
            trial_used_digits[unit] &= ~clue
            other_candidates &= ~trial_used_digits[unit]

        # The solution stays unique exactly if no other digit in this cell leads to a solution.
        if _try_candidates(trial_cells, trial_used_digits, cell, other_candidates) is None:
            cells = trial_cells
            used_digits = trial_used_digits
    return cells


def _solve(cells: list[int], used_digits: list[int], rng: random.Random | None = None) -> list[int] | None:
    """Returns some solution by backtracking, or None. `used_digits` has the set of digits in each unit.

    `cells` is the flat grid, with 0 for a blank. A unit is a row, a column or a box, and a set of digits is a bit mask.
    With an `rng`, digits are tried in random order, so that an empty grid gives a random solution.
    """
    # Filling the blank with the fewest candidates first keeps the search small.
    best_cell = None
    best_candidates = 0
    best_count = SUDOKU_SIDE + 1
    for cell, (row, column, box) in enumerate(_UNITS_OF_CELL):
        if cells[cell]:
            continue
        candidates = _ALL_DIGITS & ~(used_digits[row] | used_digits[column] | used_digits[box])
        if candidates.bit_count() < best_count:
            best_cell = cell
            best_candidates = candidates
            best_count = candidates.bit_count()
            if best_count <= 1:
                break
    if best_cell is None:
        return cells
    return _try_candidates(cells, used_digits, best_cell, best_candidates, rng)


def _try_candidates(
    cells: list[int], used_digits: list[int], cell: int, candidates: int, rng: random.Random | None = None
) -> list[int] | None:
    """Returns a solution with one of the candidates in the cell, or None. An `rng` shuffles the candidates."""
    digits = [digit for digit in range(1, SUDOKU_SIDE + 1) if candidates & (1 << digit)]
    if rng is not None:
        digits = rng.sample(digits, len(digits))
    for digit in digits:
        next_cells = cells.copy()
        next_cells[cell] = digit
        next_used_digits = used_digits.copy()
        for unit in _UNITS_OF_CELL[cell]:
            next_used_digits[unit] |= 1 << digit
        solution = _solve(next_cells, next_used_digits, rng)
        if solution is not None:
            return solution
    return None


def _shuffled_lines(generator: torch.Generator) -> Tensor:
    """Returns a random order of nine rows or columns in which each group of three stays together."""
    bands = torch.randperm(3, generator=generator)
    return torch.cat([3 * band + torch.randperm(3, generator=generator) for band in bands])


def _draw_maze_batch(
    generator: torch.Generator, side: int, min_path: int, moves: list[tuple[int, int]]
) -> Iterator[Puzzle]:
    """Draws a batch of walls and goals, and yields the mazes that have a cell far enough from the goal to start at."""
    cell_count = side * side
    batch_size = max(1, _MAZE_CELLS_PER_BATCH // cell_count)
    wall_shares = torch.empty(batch_size, 1).uniform_(*_WALL_SHARE_RANGE, generator=generator)
    wall_counts = (wall_shares * cell_count).round()[..., None]
    # Every cell gets a random rank. The lowest ranks become walls, and the highest becomes the goal.
    ranks = torch.rand(batch_size, cell_count, generator=generator).argsort().view(batch_size, side, side)
    is_wall = ranks < wall_counts
    is_goal = ranks == cell_count - 1

    steps_to_goal = distances_from(is_goal, ~is_wall)
    is_far_enough = steps_to_goal >= max(1, min_path - 1)
    # Adding noise below 1 makes the argmax a uniform choice among the cells that are far enough.
    noise = torch.rand(is_far_enough.shape, generator=generator)
    start_cells = (noise + is_far_enough).flatten(1).argmax(dim=1)

    usable_indices = is_far_enough.any(dim=(1, 2)).nonzero()[:, 0].tolist()
    for index in usable_indices:
        start = divmod(int(start_cells[index]), side)
        question = is_wall[index] * WALL + is_goal[index] * GOAL
        question[start] = START
        yield Puzzle(question, _draw_shortest_path(question, steps_to_goal[index].tolist(), start, moves))


def _draw_shortest_path(
    question: Tensor, steps_to_goal: list[list[int]], start: tuple[int, int], moves: list[tuple[int, int]]
) -> Tensor:
    """Returns the maze with a path that always takes the first of the moves that leads one step nearer to the goal.

    `steps_to_goal` has each cell's distance from the goal, or -1 if the goal cannot be reached from it.
    """
    answer = question.tolist()
    side = len(answer)
    row, column = start
    for steps_left in range(steps_to_goal[row][column] - 1, 0, -1):
        for row_change, column_change in moves:
            next_row = row + row_change
            next_column = column + column_change
            is_inside = 0 <= next_row < side and 0 <= next_column < side
            if is_inside and steps_to_goal[next_row][next_column] == steps_left:
                break
        row = next_row
        column = next_column
        answer[row][column] = PATH
    return torch.tensor(answer)
