"""`attractor show tokens`, `trajectory`, `residuals` and `training`."""

from argparse import Namespace
from typing import Any

from attractor_data.terminal import unescaped_stdout

from .options import add_command, add_language_model, at_least, language_model, typed_text


def add_commands(commands: Any) -> Any:
    """Returns the views, for others to add to."""
    views = commands.add_parser("show", help="see the solver at work").add_subparsers(
        dest="view", required=True, metavar="VIEW"
    )
    tokens = add_command(views, "tokens", _tokens, "shade each token of a text by the iterations it took")
    trajectory = add_command(views, "trajectory", _solve, "plot the last token's iterates in two dimensions")
    residuals = add_command(views, "residuals", _solve, "plot the residual by iteration, for both solvers")
    training = add_command(views, "training", _training, "plot iterations and the proposal's distance over a run")

    add_language_model(tokens)
    add_language_model(trajectory, solver_flags=["solver"])
    add_language_model(residuals, solver_flags=[])
    training.add_argument("run_dir", help="a run's folder, or its metrics.jsonl")
    for parser in (tokens, trajectory, residuals):
        parser.add_argument("text", type=typed_text)
    for parser in (trajectory, residuals):
        parser.add_argument("--iterations", type=at_least(2), default=16, metavar="N")
    for parser in (trajectory, residuals, training):
        parser.add_argument("--plot", metavar="FILE", required=True, help="where to draw it: .png, .svg or .pdf")
    return views


def _tokens(arguments: Namespace) -> None:
    from rich.console import Console

    from attractor_eval.pictures.shading import shade, token_iterations

    console = Console(file=unescaped_stdout())
    pieces = token_iterations(*language_model(arguments), arguments.text)
    console.print(shade(pieces, color=console.color_system is not None and not console.no_color), soft_wrap=True)


def _solve(arguments: Namespace) -> None:
    from attractor_eval.pictures.plots import plot_residuals, plot_trajectory

    plot = plot_trajectory if arguments.view == "trajectory" else plot_residuals
    plot(*language_model(arguments), arguments.text, arguments.plot, arguments.iterations)
    print(f"Saved {arguments.plot}")


def _training(arguments: Namespace) -> None:
    from attractor_eval.pictures.plots import plot_training

    plot_training(arguments.run_dir, arguments.plot)
    print(f"Saved {arguments.plot}")
