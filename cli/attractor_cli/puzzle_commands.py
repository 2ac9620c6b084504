"""`attractor solve` and `attractor eval puzzles`."""

import io
import os
import shutil
import sys
import tempfile
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from .eval_commands import add_reporting, check_recordable, listing, report
from .options import (
    add_command,
    add_device,
    add_encoding,
    add_solver,
    as_json,
    as_table,
    at_least,
    device,
    solver_overrides,
)

_BUDGET = {
    "max_calls": (at_least(1), "N", "the most network calls for a puzzle"),
    "noise": (at_least(0, float), "X", "the noise added to the state between steps"),
    "sharpness": (at_least(0, float), "X", "multiplies the logits of the network's softmaxes"),
    "guess_temperature": (at_least(0, float), "X", "of the guesses that a Sudoku gains as clues; 0 makes none"),
    "restart_steps": (at_least(0), "N", "start a puzzle afresh after this many steps; 0 never does"),
    "stop_when": (str.lower, "{solved,converged,both}", "stop a puzzle by the rules' check, at a fixed point, or both"),
}
_GENERATED_PUZZLES = 1000
_MODEL_HELP = "a folder, a Hub repository, an included model, or a checkpoint of TRM, HRM or the authors"
_NO_PATH = "this maze has no path from S to G"


def add_commands(commands: Any, evaluations: Any) -> None:
    parser = add_command(commands, "solve", _solve, "solve Sudoku or mazes")
    parser.add_argument("puzzles", metavar="FILE", help="a file, a folder, - for standard input, or the puzzle itself")
    parser.add_argument("--model", help=f"{_MODEL_HELP} (default: an included one, by the puzzles)")
    parser.add_argument("--strict", action="store_true", help="exit with 1 if any puzzle is unsolved")
    parser.add_argument("--plot", metavar="FILE", help="draw the first answer and its residual: .png, .svg or .pdf")
    _add_shared(parser)
    add_reporting(parser, record=False)

    parser = add_command(evaluations, "puzzles", _evaluate, "accuracy on Sudoku or mazes")
    parser.add_argument("model", nargs="?", help=f"{_MODEL_HELP} (default: as for solve)")
    parser.add_argument(
        "--data", metavar="SOURCE", required=True, help="a file, a folder, a Hub data set, or `generated`"
    )
    parser.add_argument("--data_split", metavar="NAME", help="of a folder or a Hub data set (default: test)")
    parser.add_argument("--maze_side", type=at_least(2), metavar="N", help="of generated mazes (default: 11)")
    parser.add_argument("--maze_min_path", type=at_least(2), metavar="N", help="of generated mazes (default: 15)")
    parser.add_argument("--limit", type=at_least(1), metavar="N", help="score the first N puzzles only")
    parser.add_argument("--no_check", action="store_true", help="spend the whole budget, as the paper does")
    _add_shared(parser)
    add_reporting(parser)


def _add_shared(parser: ArgumentParser) -> None:
    for name, (kind, metavar, summary) in _BUDGET.items():
        parser.add_argument(f"--{name}", type=kind, metavar=metavar, help=f"{summary} (default: the model's)")
    add_solver(parser)
    add_encoding(parser)
    add_device(parser)
    parser.add_argument("--seed", type=at_least(0), default=0, help="seeds the noise, and generated puzzles")
    parser.add_argument("--batch_size", type=at_least(1), default=32, metavar="N")


def _model(arguments: Namespace, kind: Callable[[], str]) -> Any:
    """Without --model, the included one for that kind of puzzle."""
    from attractor_hub.loading import SHIPPED_GRID_MODELS, load_grid_model

    source = arguments.model or str(SHIPPED_GRID_MODELS[kind()])
    budget = {name: value for name in _BUDGET if (value := getattr(arguments, name)) is not None}
    return load_grid_model(source, device(arguments), **budget, **solver_overrides(arguments))


def _settings(config: Any, stops: bool = True) -> dict[str, Any]:
    return {name: getattr(config, name) for name in _BUDGET} | {"stop_when_solved": stops}


def _in_words(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


@contextmanager
def _opened(source: str, encoding: str | None) -> Iterator[Any]:
    """The `PuzzleFile`. Standard input and an argument are saved first: an encoding is told from the whole."""
    from attractor_data.puzzles.files import looks_like_puzzle
    from attractor_data.puzzles.sources import PuzzleFile, find_puzzles

    if source != "-" and (os.path.exists(source) or not looks_like_puzzle(source)):
        yield (
            find_puzzles(source, "test", encoding)
            if Path(source).is_dir()
            else PuzzleFile(Path(source), source, None, encoding)
        )
        return
    if source != "-" and encoding:
        raise ValueError("--encoding is for a file or standard input. Leave it out.")
    with tempfile.TemporaryDirectory() as folder:
        with (saved := Path(folder, "input")).open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer if source == "-" else io.BytesIO(os.fsencode(source)), file)
        yield PuzzleFile(saved, "standard input" if source == "-" else "the argument", None, encoding)


def _is_hopeless(one: Any, puzzle: str) -> bool:
    from modeling_attractor.grid_puzzles import has_path

    return puzzle == "maze" and not one.solved and not has_path(one.question)


def _as_row(one: Any, puzzle: str) -> dict[str, Any]:
    from modeling_attractor.grid_puzzles import as_text

    texts = {"puzzle": as_text(one.question, puzzle), "answer": as_text(one.answer, puzzle)}
    texts |= {"reason": _NO_PATH} if _is_hopeless(one, puzzle) else {}
    return texts | {name: getattr(one, name) for name in ("solved", "iterations", "converged", "residual")}


def _in_terminal(number: int, one: Any, puzzle: str) -> str:
    from attractor_eval.pictures.grids import drawn

    fault, grid = (_NO_PATH, one.question) if _is_hopeless(one, puzzle) else ("this answer is not valid", one.answer)
    verdict = "solved: keeps the clues and obeys the rules" if one.solved else f"UNSOLVED: {fault}"
    state = "converged as far as rounding allows" if one.at_floor else "converged" if one.converged else "not converged"
    rest = f"{state}, residual {one.residual:.2g}"
    return f"Puzzle {number}, {one.iterations} iterations, {verdict} ({rest})\n{drawn(grid, puzzle)}\n\n"


def _in_json(number: int, one: Any, puzzle: str) -> str:
    return ("[\n" if number == 1 else ",\n") + textwrap.indent(as_json(_as_row(one, puzzle)), "  ")


def _solve(arguments: Namespace) -> int:
    from attractor_eval.pictures.figures import check_plot_path
    from attractor_eval.pictures.grids import plot_forming
    from attractor_eval.puzzles.attempts import attempts_as_they_come

    if arguments.plot:
        check_plot_path(arguments.plot)
    count, solved, first = 0, 0, None
    with _opened(arguments.puzzles, arguments.encoding) as file:
        model = _model(arguments, file.kind)
        if model.config.stop_when == "converged" and not arguments.stop_when:
            model.config.stop_when = "both"  # the rules are checked anyway
        puzzle, shown = model.config.puzzle, _in_json if arguments.json else _in_terminal
        questions = (record._replace(answer="").parsed(puzzle).question for record in file.records(puzzle))
        try:
            for count, one in enumerate(
                attempts_as_they_come(model, questions, arguments.batch_size, arguments.seed), 1
            ):
                print(shown(count, one, puzzle), end="", flush=True)
                solved, first = solved + one.solved, first or one
        finally:
            if arguments.json and count:
                print("\n]")  # also before a fault further down the file, so that what was solved can be read
    print(f"Solved {solved} of {count} ({_in_words(_settings(model.config))}).", file=sys.stderr)
    if arguments.plot and first:
        plot_forming(model, first.question, arguments.plot, arguments.seed)
    return int(arguments.strict and solved < count)


def _test_puzzles(arguments: Namespace, puzzle: str) -> list[Any]:
    from attractor_data.puzzles.sources import has_splits, open_records
    from attractor_training.recipes.schema import GridRecipe
    from attractor_training.tasks.puzzle_data import GENERATED, TEST_SEED, generated

    if (arguments.maze_side or arguments.maze_min_path) and (arguments.data, puzzle) != (GENERATED, "maze"):
        raise ValueError("--maze_side and --maze_min_path only shape generated mazes. Leave them out.")
    if arguments.data_split and not has_splits(arguments.data):
        raise ValueError(
            f"--data_split is for a folder or a Hub data set, and {arguments.data} is neither. Leave it out."
        )
    if arguments.data == GENERATED:
        if arguments.encoding:
            raise ValueError("Generated puzzles have no encoding. Leave out --encoding.")
        shape = (arguments.maze_side or GridRecipe.maze_side, arguments.maze_min_path or GridRecipe.maze_min_path)
        return generated(puzzle, arguments.limit or _GENERATED_PUZZLES, TEST_SEED + arguments.seed, *shape)
    rows = open_records(arguments.data, puzzle, arguments.data_split or "test", arguments.encoding)
    return [record.parsed(puzzle) for record in islice(rows, arguments.limit)]


def _kind_of_data(arguments: Namespace) -> str:
    from attractor_data.puzzles.sources import find_puzzles
    from attractor_training.tasks.puzzle_data import GENERATED

    if arguments.data == GENERATED:
        return "maze" if arguments.maze_side or arguments.maze_min_path else "sudoku"
    return find_puzzles(arguments.data, arguments.data_split or "test", arguments.encoding).kind()


def _evaluate(arguments: Namespace) -> None:
    from attractor_data.files.names import public_name
    from attractor_eval.puzzles.attempts import attempt, puzzle_report

    check_recordable(arguments)
    model = _model(arguments, partial(_kind_of_data, arguments))
    questions, references = zip(*_test_puzzles(arguments, model.config.puzzle), strict=True)
    stops = not arguments.no_check
    attempts = attempt(model, questions, arguments.batch_size, True, seed=arguments.seed, stop_when_solved=stops)
    results, settings = puzzle_report(attempts, references, model.config.puzzle), _settings(model.config, stops)

    scores = {name: value for name, value in results.items() if isinstance(value, int | float)}
    curve = [(f"{calls}", f"{accuracy:.4f}") for calls, accuracy in results["accuracy_by_iterations"].items()]
    text = f"{listing(scores)}\n\n{as_table([('network calls', 'accuracy'), *curve])}\n\n{_in_words(settings)}"
    name = f"{public_name(arguments.data)}, {scores.pop('n')} puzzles, {_in_words(settings)}"
    report(arguments, model, results | {"settings": settings}, text, name, **scores)
