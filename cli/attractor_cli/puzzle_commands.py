"""`attractor solve` and `attractor eval puzzles`."""

import os
import shutil
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from itertools import islice
from pathlib import Path
from typing import Any

from .eval_commands import add_reporting, check_recordable, listing, report
from .options import add_command, add_device, add_solver, as_json, as_table, at_least, device, solver_overrides

_BUDGET = {
    "max_calls": (at_least(1), "N", "the most network calls for a puzzle"),
    "noise": (at_least(0, float), "X", "the noise added to the state between steps"),
    "sharpness": (at_least(0, float), "X", "multiplies the logits of the network's softmaxes"),
    "restart_steps": (at_least(0), "N", "start a puzzle afresh after this many steps; 0 never does"),
}
_GENERATED_PUZZLES = 1000


def add_commands(commands: Any, evaluations: Any) -> None:
    parser = add_command(commands, "solve", _solve, "solve Sudoku or mazes")
    parser.add_argument("puzzles", metavar="FILE", help="a file, - for standard input, or the puzzle itself")
    parser.add_argument("--model", help="a folder or a Hub repository (default: the Sudoku model that comes with this)")
    parser.add_argument("--plot", metavar="FILE", help="draw the first answer as it forms: .png, .svg or .pdf")
    _add_shared(parser)
    add_reporting(parser, record=False)

    parser = add_command(evaluations, "puzzles", _evaluate, "accuracy on Sudoku or mazes")
    parser.add_argument("model", nargs="?", help="a folder or a Hub repository (default: as for solve)")
    parser.add_argument("--data", metavar="SOURCE", required=True, help="a file, a Hub data set, or `generated`")
    parser.add_argument("--data_split", metavar="NAME", help="the Hub data set's split (default: test)")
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
    add_device(parser)
    parser.add_argument("--seed", type=at_least(0), default=0, help="seeds the noise, and generated puzzles")
    parser.add_argument("--batch_size", type=at_least(1), default=32, metavar="N")


def _model(arguments: Namespace) -> Any:
    from attractor_hub.loading import load_grid_model

    budget = {name: value for name in _BUDGET if (value := getattr(arguments, name)) is not None}
    return load_grid_model(arguments.model, device(arguments), **budget, **solver_overrides(arguments))


def _settings(config: Any, stops: bool = True) -> dict[str, Any]:
    return {name: getattr(config, name) for name in _BUDGET} | {"stop_when_solved": stops}


def _in_words(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


def _questions(source: str, puzzle: str) -> list[Any]:
    from attractor_hub.text_files import numbered_lines
    from attractor_training.puzzle_files import looks_like_puzzle, records

    with tempfile.TemporaryDirectory() as folder:
        if source == "-":
            with (saved := Path(folder, "input")).open("wb") as file:
                shutil.copyfileobj(sys.stdin.buffer, file)  # the encoding is told from the whole of it
            found = records(numbered_lines(saved), "standard input", puzzle)
        elif not os.path.exists(source) and looks_like_puzzle(source):
            found = records(enumerate(source.splitlines(), 1), "the argument", puzzle)
        else:
            found = records(numbered_lines(Path(source)), source, puzzle)
        return [record._replace(answer="").parsed(puzzle).question for record in found]


def _solve(arguments: Namespace) -> None:
    from attractor_eval.figures import check_plot_path
    from attractor_eval.puzzle_views import drawn, plot_forming
    from attractor_eval.puzzles import attempt
    from modeling_attractor.grid_text import as_text

    if arguments.plot:
        check_plot_path(arguments.plot)
    model = _model(arguments)
    puzzle = model.config.puzzle
    questions = _questions(arguments.puzzles, puzzle)
    attempts = attempt(model, questions, arguments.batch_size, len(questions) > 1, seed=arguments.seed)
    if arguments.json:
        texts = [{"puzzle": as_text(one.question, puzzle), "answer": as_text(one.answer, puzzle)} for one in attempts]
        print(
            as_json(
                [{**t, "solved": a.solved, "iterations": a.iterations} for t, a in zip(texts, attempts, strict=True)]
            )
        )
    else:
        for number, one in enumerate(attempts, 1):
            verdict = (
                "solved: keeps the clues and obeys the rules" if one.solved else "UNSOLVED: this answer is not valid"
            )
            print(f"Puzzle {number}, {one.iterations} iterations, {verdict}\n{drawn(one.answer, puzzle)}\n")
    solved = sum(one.solved for one in attempts)
    print(f"Solved {solved} of {len(attempts)} ({_in_words(_settings(model.config))}).", file=sys.stderr)
    if arguments.plot:
        plot_forming(model, questions[0], arguments.plot, arguments.seed)


def _test_puzzles(arguments: Namespace, puzzle: str) -> list[Any]:
    from attractor_training.puzzle_data import GENERATED, generated, is_hub_source, open_records
    from attractor_training.recipe import GridRecipe

    if (arguments.maze_side or arguments.maze_min_path) and (arguments.data, puzzle) != (GENERATED, "maze"):
        raise ValueError("--maze_side and --maze_min_path only shape generated mazes. Leave them out.")
    if arguments.data_split and not is_hub_source(arguments.data):
        raise ValueError(f"--data_split is for a Hub data set, and {arguments.data} is none. Leave it out.")
    if arguments.data == GENERATED:
        shape = (arguments.maze_side or GridRecipe.maze_side, arguments.maze_min_path or GridRecipe.maze_min_path)
        seed = 2**31 + arguments.seed  # far from the seeds that people train with
        return generated(puzzle, arguments.limit or _GENERATED_PUZZLES, seed, *shape)
    rows = open_records(arguments.data, puzzle, arguments.data_split or "test")
    return [record.parsed(puzzle) for record in islice(rows, arguments.limit)]


def _evaluate(arguments: Namespace) -> None:
    from attractor_eval.puzzles import attempt, puzzle_report
    from attractor_hub.loading import public_name

    check_recordable(arguments)
    model = _model(arguments)
    questions, references = zip(*_test_puzzles(arguments, model.config.puzzle), strict=True)
    stops = not arguments.no_check
    attempts = attempt(model, questions, arguments.batch_size, True, seed=arguments.seed, stop_when_solved=stops)
    results, settings = puzzle_report(attempts, references, model.config.puzzle), _settings(model.config, stops)

    scores = {name: value for name, value in results.items() if isinstance(value, int | float)}
    curve = [(f"{calls}", f"{accuracy:.4f}") for calls, accuracy in results["accuracy_by_iterations"].items()]
    text = f"{listing(scores)}\n\n{as_table([('network calls', 'accuracy'), *curve])}\n\n{_in_words(settings)}"
    name = f"{public_name(arguments.data)}, {scores.pop('n')} puzzles, {_in_words(settings)}"
    report(arguments, results | {"settings": settings}, text, name, **scores)
