"""Defines `attractor solve`, which prints the answers to puzzles, and `attractor eval puzzles`, which scores them.

Both take Sudoku or mazes. Unless a model is named, they look at the puzzles and choose the included model for them.

The model applies one network to its state again and again, and each application is a *network call*. A *step* is one
solve, which seeks a fixed point of that state, and a puzzle may take many steps. The *residual* is the state's relative
change in one iteration. An *attempt* holds the model's answer to one puzzle, whether it obeys the rules, and what it
cost. The included models come with this package. TRM and HRM are the Tiny Recursive Model and the Hierarchical
Reasoning Model, whose checkpoints load too.
"""

import io
import os
import shutil
import sys
import tempfile
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from .arguments import (
    Subcommands,
    add_batch_size,
    add_command,
    add_device,
    add_encoding,
    add_json,
    add_plot,
    add_record,
    add_seed,
    add_solver,
    at_least,
)
from .loading import given_flags, prepare_device, solver_overrides
from .output import check_can_record, format_json, format_scores, format_table, print_evaluation, record_if_asked
from .scored_splits import DATA_SPLIT_HELP, open_scored_split, record_name

if TYPE_CHECKING:
    from attractor_data.puzzles.sources import PuzzleFile
    from attractor_eval.puzzles.attempts import Attempt
    from modeling_attractor import AttractorForGridReasoning

# These flags steer the search for an answer, and override the fields of the same names in the model's configuration.
# Each has a type, a placeholder and its help.
_SEARCH_FLAGS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "max_calls": (at_least(1), "N", "Spend at most this many network calls on a puzzle."),
    "noise": (at_least(0, float), "X", "Add this much noise to the state between steps."),
    "sharpness": (at_least(0, float), "X", "Multiply the logits of the network's softmaxes by this."),
    "guess_temperature": (at_least(0, float), "X", "Guess new clues of a Sudoku at this temperature, or with 0 never."),
    "restart_steps": (at_least(0), "N", "Start a puzzle afresh after this many steps, or with 0 never."),
    "stop_when": (str.lower, "{solved,converged,both}", "Stop when the rules hold, at a fixed point, or when both do."),
}
_MODEL_HELP = (
    "Load this folder, Hub repository, included model, or checkpoint of TRM, HRM or the paper's authors. "
    "The default is the included model for the puzzles."
)
_NO_PATH = "this maze has no path from S to G"


def add_commands(commands: Subcommands, evaluations: Subcommands) -> None:
    """Adds `solve` to the subcommands of `attractor`, and `puzzles` to those of `attractor eval`."""
    parser = add_command(commands, "solve", _solve, "Solve Sudoku or mazes.")
    parser.add_argument(
        "puzzles", metavar="FILE", help="Give a file, a folder, - for standard input, or the puzzle itself."
    )
    parser.add_argument("--model", help=_MODEL_HELP)
    parser.add_argument("--strict", action="store_true", help="Exit with status 1 if any puzzle is unsolved.")
    add_plot(parser, "the first answer and its residual")
    _add_shared_flags(parser)

    parser = add_command(evaluations, "puzzles", _evaluate, "Measure the accuracy on Sudoku or mazes.")
    parser.add_argument("model", nargs="?", help=_MODEL_HELP)
    parser.add_argument(
        "--data", metavar="SOURCE", required=True, help="Score on this file, folder or Hub data set, or on `generated`."
    )
    parser.add_argument("--data_split", metavar="NAME", help=DATA_SPLIT_HELP)
    parser.add_argument(
        "--maze_side", type=at_least(2), metavar="N", help="Generate mazes with a side of N cells. The default is 11."
    )
    parser.add_argument(
        "--maze_min_path",
        type=at_least(2),
        metavar="N",
        help="Generate mazes whose path has at least N cells. The default is 15.",
    )
    parser.add_argument("--limit", type=at_least(1), metavar="N", help="Score only the first N puzzles.")
    parser.add_argument("--no_check", action="store_true", help="Spend the whole budget on each, as the paper does.")
    _add_shared_flags(parser)
    add_record(parser)


def _add_shared_flags(parser: ArgumentParser) -> None:
    """Adds the flags that both commands have."""
    for name, (value_type, placeholder, description) in _SEARCH_FLAGS.items():
        description = f"{description} The default is the model's."
        parser.add_argument(f"--{name}", type=value_type, metavar=placeholder, help=description)
    add_solver(parser)
    add_encoding(parser)
    add_device(parser)
    add_seed(parser, "the noise and any generated puzzles")
    add_batch_size(parser, default=32)
    add_json(parser)


def _load_model(arguments: Namespace, detect_puzzle: Callable[[], str]) -> "AttractorForGridReasoning":
    """Loads the named model, or else the included one for the kind of puzzle that `detect_puzzle` finds."""
    from attractor_hub.loading import DEFAULT_GRID_MODELS, load_grid_model

    source = arguments.model or str(DEFAULT_GRID_MODELS[detect_puzzle()])
    overrides = given_flags(arguments, _SEARCH_FLAGS) | solver_overrides(arguments)
    return load_grid_model(source, prepare_device(arguments), **overrides)


def _search_settings(config: Any, stop_when_solved: bool = True) -> dict[str, Any]:
    """Returns the settings that the accuracy depends on, which both commands report.

    `stop_when_solved` is False under `--no_check`, where every puzzle takes its whole budget of calls.
    """
    settings = {name: getattr(config, name) for name in _SEARCH_FLAGS}
    return settings | {"stop_when_solved": stop_when_solved}


def _format_settings(settings: dict[str, Any]) -> str:
    """Writes settings on one line, as `name=value`."""
    return ", ".join(f"{name}={value}" for name, value in settings.items())


def _solve(arguments: Namespace) -> int:
    """Runs `attractor solve`, which prints each answer as soon as it is found.

    It returns the exit status, which is 1 only if `--strict` is given and a puzzle is unsolved.
    """
    from attractor_eval.pictures.figures import check_plot_path
    from attractor_eval.pictures.grids import plot_forming
    from attractor_eval.puzzles.attempts import stream_attempts

    if arguments.plot:
        check_plot_path(arguments.plot)
    count = 0
    solved = 0
    first_question = None
    with _open_puzzles(arguments.puzzles, arguments.encoding) as file:
        model = _load_model(arguments, file.kind)
        if model.config.stop_when == "converged" and not arguments.stop_when:
            # This command checks the rules anyway, so it need not stop at a fixed point that breaks them.
            model.config.stop_when = "both"
        puzzle = model.config.puzzle
        format_attempt = _format_as_json_item if arguments.json else _format_as_drawing
        # The file's own answers are not needed, so a malformed one does no harm.
        questions = (record._replace(answer="").parsed(puzzle).question for record in file.records(puzzle))
        try:
            for attempt in stream_attempts(model, questions, arguments.batch_size, arguments.seed):
                count += 1
                solved += attempt.solved
                if count == 1:
                    first_question = attempt.question
                print(format_attempt(count, attempt, puzzle), end="", flush=True)
        finally:
            # The list is also closed after a fault further down the file, so that the answers so far can be read.
            if arguments.json and count:
                print("\n]")

    print(f"Solved {solved} of {count} ({_format_settings(_search_settings(model.config))}).", file=sys.stderr)
    if arguments.plot and first_question is not None:
        # This solves the first puzzle again, to draw how its answer forms.
        plot_forming(model, first_question, arguments.plot, arguments.seed)
    return 1 if arguments.strict and solved < count else 0


@contextmanager
def _open_puzzles(source: str, encoding: str | None) -> Iterator["PuzzleFile"]:
    """Opens the puzzles in a folder, in a file, on standard input, or in the argument itself."""
    from attractor_data.puzzles.sources import PuzzleFile, find_puzzles
    from attractor_data.puzzles.text_files import looks_like_puzzle

    stream: BinaryIO
    if source == "-":
        name = "standard input"
        stream = sys.stdin.buffer
    elif not os.path.exists(source) and looks_like_puzzle(source):
        if encoding:
            raise ValueError("--encoding is for a file or standard input. Leave it out.")
        name = "the argument"
        stream = io.BytesIO(os.fsencode(source))
    elif Path(source).is_dir():
        yield find_puzzles(source, "test", encoding)
        return
    else:
        yield PuzzleFile(Path(source), source, None, encoding)
        return

    # The input is saved as a file first, because it is read more than once.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        with path.open("wb") as file:
            shutil.copyfileobj(stream, file)
        yield PuzzleFile(path, name, None, encoding)


def _is_maze_without_path(attempt: "Attempt", puzzle: str) -> bool:
    """Tells whether an attempt failed because its maze has no path. `puzzle` is "sudoku" or "maze"."""
    from modeling_attractor.grid_puzzles import has_path

    return puzzle == "maze" and not attempt.solved and not has_path(attempt.question)


def _format_as_drawing(number: int, attempt: "Attempt", puzzle: str) -> str:
    """Returns a heading that judges the answer, and under it the grid.

    `number` counts the puzzles from 1, and `puzzle` is their kind: "sudoku" or "maze".
    """
    from attractor_eval.pictures.grids import format_grid

    grid = attempt.answer
    if attempt.solved:
        verdict = "solved: keeps the clues and obeys the rules"
    elif _is_maze_without_path(attempt, puzzle):
        verdict = f"UNSOLVED: {_NO_PATH}"
        grid = attempt.question
    else:
        verdict = "UNSOLVED: this answer is not valid"

    if attempt.at_floor:
        convergence = "converged as far as rounding allows"
    else:
        convergence = "converged" if attempt.converged else "not converged"
    heading = f"Puzzle {number}, {attempt.iterations} iterations, {verdict}"
    return f"{heading} ({convergence}, residual {attempt.residual:.2g})\n{format_grid(grid, puzzle)}\n\n"


def _format_as_json_item(number: int, attempt: "Attempt", puzzle: str) -> str:
    """Returns an attempt as the next item of a JSON list. The first item opens the list.

    The arguments are those of `_format_as_drawing`. The caller closes the list, so that each item can be printed at
    once.
    """
    from modeling_attractor.grid_puzzles import as_text

    item = {"puzzle": as_text(attempt.question, puzzle), "answer": as_text(attempt.answer, puzzle)}
    if _is_maze_without_path(attempt, puzzle):
        item["reason"] = _NO_PATH
    item |= {name: getattr(attempt, name) for name in ("solved", "iterations", "converged", "residual")}
    separator = "[\n" if number == 1 else ",\n"
    return separator + textwrap.indent(format_json(item), "  ")


def _evaluate(arguments: Namespace) -> None:
    """Runs `attractor eval puzzles`, which prints the scores, the accuracy by budget of calls, and the settings."""
    from attractor_eval.puzzles.attempts import attempt, puzzle_report
    from attractor_training.evaluation_data import puzzles_to_score

    check_can_record(arguments)
    arguments.data_split = _split_to_score(arguments)
    model = _load_model(arguments, lambda: _detect_puzzle(arguments))
    puzzles = puzzles_to_score(
        arguments.data,
        model.config.puzzle,
        limit=arguments.limit,
        seed=arguments.seed,
        data_split=arguments.data_split,
        encoding=arguments.encoding,
        maze_side=arguments.maze_side,
        maze_min_path=arguments.maze_min_path,
    )
    questions, references = zip(*puzzles, strict=True)
    stop_when_solved = not arguments.no_check
    attempts = attempt(
        model, questions, arguments.batch_size, progress=True, seed=arguments.seed, stop_when_solved=stop_when_solved
    )
    results = puzzle_report(attempts, references, model.config.puzzle)
    settings = _search_settings(model.config, stop_when_solved)

    scores = {name: value for name, value in results.items() if isinstance(value, int | float)}
    curve = [(str(calls), f"{accuracy:.4f}") for calls, accuracy in results["accuracy_by_iterations"].items()]
    tables = [format_scores(scores), format_table([("network calls", "accuracy"), *curve]), _format_settings(settings)]
    print_evaluation(arguments, model, results | {"settings": settings}, "\n\n".join(tables))
    count = scores.pop("n")
    data_name = record_name(arguments.data, None, arguments.data_split)
    record_if_asked(arguments, f"{data_name}, {count} puzzles, {_format_settings(settings)}", scores)


def _split_to_score(arguments: Namespace) -> str | None:
    """Returns `--data_split`, or else the split that the source keeps for evaluation.

    None stands for the default: the test split, or all of a source that has no splits.
    """
    from attractor_data.puzzles.sources import find_puzzles, has_splits

    if arguments.data_split or not has_splits(arguments.data):
        return arguments.data_split
    # `open_scored_split` tries the callback with "test", then with "validation", and last with None for the source's
    # main data, which is its training split. It reports the first that exists.
    files = open_scored_split(arguments.data, None, lambda split: find_puzzles(arguments.data, split or "train"))
    # A folder with a single split answers to "test", whatever that split is called. So "test" becomes None, which keeps
    # a name that may be wrong out of the scores that `--record` saves.
    return None if files.split == "test" else files.split


def _detect_puzzle(arguments: Namespace) -> str:
    """Returns the kind of puzzle in `--data`. Generated ones are Sudoku, unless a flag gives the shape of mazes."""
    from attractor_data.puzzles.sources import find_puzzles
    from attractor_training.tasks.puzzle_data import GENERATED

    if arguments.data == GENERATED:
        return "maze" if arguments.maze_side or arguments.maze_min_path else "sudoku"
    return find_puzzles(arguments.data, arguments.data_split or "test", arguments.encoding).kind()
