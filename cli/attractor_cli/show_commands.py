"""Defines `attractor show tokens`, `trajectory`, `residuals` and `training`, which picture what the solver does.

The model's backbone makes a *proposal* for each token's output embedding, and the solver iterates from there to a fixed
point. The points on the way are the *iterates*, and the *residual* is the relative change in one iteration. A *view* is
a subcommand of `attractor show`.
"""

from argparse import Namespace

from attractor_data.terminal import unescaped_stdout

from .arguments import Subcommands, add_command, add_language_model, add_plot, typed_text
from .loading import load_model_and_tokenizer

_TEXT_HELP = "Run the model on this text."


def add_commands(views: Subcommands) -> None:
    """Adds the four views to the subcommands of `attractor show`."""
    parser = add_command(views, "tokens", _show_tokens, "Shade each token of a text by the iterations that it took.")
    add_language_model(parser)
    parser.add_argument("text", type=typed_text, help=_TEXT_HELP)

    parser = add_command(views, "trajectory", _show_trajectory, "Plot the last token's iterates in two dimensions.")
    add_language_model(parser, solver_flags=["solver"])
    parser.add_argument("text", type=typed_text, help=_TEXT_HELP)
    add_plot(parser, "the iterates", required=True)

    summary = "Plot the residual at each iteration, for Anderson's solver and for plain iteration."
    parser = add_command(views, "residuals", _show_residuals, summary)
    add_language_model(parser, solver_flags=[])
    parser.add_argument("text", type=typed_text, help=_TEXT_HELP)
    add_plot(parser, "the residuals", required=True)

    summary = "Plot the loss at 0, 1 and 2 iterations, and the solver's iterations, over one or several training runs."
    parser = add_command(views, "training", _show_training, summary)
    parser.add_argument("run_dir", nargs="+", help="Read these runs' folders, or their metrics.jsonl.")
    add_plot(parser, "the runs", required=True)


def _show_tokens(arguments: Namespace) -> None:
    """Prints the text with each token shaded by the number of iterations that it took."""
    from rich.console import Console

    from attractor_eval.pictures.shading import shade, token_iterations

    model, tokenizer = load_model_and_tokenizer(arguments)
    pieces = token_iterations(model, tokenizer, arguments.text)
    console = Console(file=unescaped_stdout())
    has_color = console.color_system is not None and not console.no_color
    console.print(shade(pieces, color=has_color), soft_wrap=True)


def _show_trajectory(arguments: Namespace) -> None:
    """Saves a plot of the path that the last token's iterates take, projected to two dimensions."""
    from attractor_eval.pictures.plots import plot_trajectory

    model, tokenizer = load_model_and_tokenizer(arguments)
    plot_trajectory(model, tokenizer, arguments.text, arguments.plot)
    print(f"Saved {arguments.plot}")


def _show_residuals(arguments: Namespace) -> None:
    """Saves a plot of how the residual falls, with Anderson acceleration and with plain iteration."""
    from attractor_eval.pictures.plots import plot_residuals

    model, tokenizer = load_model_and_tokenizer(arguments)
    plot_residuals(model, tokenizer, arguments.text, arguments.plot)
    print(f"Saved {arguments.plot}")


def _show_training(arguments: Namespace) -> None:
    """Saves a plot of how much the model of each run needs its solver, over its training."""
    from attractor_eval.pictures.training_plots import plot_training

    plot_training(arguments.run_dir, arguments.plot)
    print(f"Saved {arguments.plot}")
