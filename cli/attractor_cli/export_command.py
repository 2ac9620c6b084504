"""Defines `attractor export`, which saves a model without its attractor, in a form that needs none of our code.

What is left is the *backbone*, the Transformer that runs before the attractor. The command first measures what leaving
the solver out costs, so that nobody ships a much worse model without knowing it.
"""

import logging
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from attractor_hub.exporting import FORMATS

from .arguments import Subcommands, add_batch_size, add_command, add_json, add_language_model, add_train_on, at_least
from .loading import load_model_and_tokenizer
from .output import format_json, format_scores, warn_if_unconverged
from .scored_splits import add_text_source, open_documents

if TYPE_CHECKING:
    from attractor_hub.exporting.export import SolverLosses

# Without the solver, a model is clearly worse if its perplexity is more than this many times as high.
_MOST_PERPLEXITY_RATIO = 1.05


def add_commands(commands: Subcommands) -> None:
    """Adds `export` to the subcommands of `attractor`."""
    summary = "Save a model without its solver, for stock transformers or for llama.cpp and Ollama."
    parser = add_command(commands, "export", _export, summary)
    add_language_model(parser, solver_flags=("solver_tol", "solver_max_iter"))
    parser.add_argument("dir", help="Save the exported model in this new folder.")
    parser.add_argument(
        "--format", choices=FORMATS, default="transformers", help="Write this format. The default is %(default)s."
    )
    parser.add_argument("--force", action="store_true", help="Export also if leaving the solver out is clearly worse.")
    add_text_source(parser, "Measure the losses on this text. The default is the text that the run held out.")
    add_train_on(parser, "what the run scored, or with --data all")
    parser.add_argument(
        "--limit",
        type=at_least(1),
        default=1000,
        metavar="N",
        help="Score only the first N documents. The default is %(default)s.",
    )
    add_batch_size(parser, default=8)
    add_json(parser)


def _export(arguments: Namespace) -> None:
    """Measures the loss with and without the solver, and writes the model unless it would be clearly worse."""
    from attractor_data.files.atomic import refuse_occupied
    from attractor_hub.exporting.export import check_exportable, export
    from attractor_hub.records import current_records

    # transformers would suggest a kernel for the exported model's activation, and that kernel computes it wrongly.
    logging.getLogger("transformers.activations").setLevel(logging.ERROR)
    refuse_occupied(Path(arguments.dir))
    model, tokenizer = load_model_and_tokenizer(arguments)
    check_exportable(model, tokenizer, arguments.format)
    if not arguments.force:
        _check_measures_task(arguments, model)
    losses = _measure(arguments, model, tokenizer)
    report = {
        "loss_with_solver": losses.with_solver,
        "loss_without_solver": losses.without_solver,
        "perplexity_ratio": losses.perplexity_ratio,
        "tokens": losses.tokens,
    }
    if not arguments.json:
        print(format_scores(report), flush=True)

    is_exported = arguments.force or losses.perplexity_ratio <= _MOST_PERPLEXITY_RATIO
    if is_exported:
        source = Path(arguments.model)
        results = current_records(source).results if source.is_dir() else None
        export(model, tokenizer, arguments.dir, losses, arguments.format, results)
    if arguments.json:
        print(format_json(report | {"data": losses.data_name, "exported": is_exported}))
    if not is_exported:
        raise ValueError(
            f"Without its solver, this model's perplexity is {losses.perplexity_ratio - 1:.1%} higher. The limit is "
            f"{_MOST_PERPLEXITY_RATIO - 1:.0%}, so nothing was written. Pass --force to export it anyway, or train "
            "with --proposal_loss_weight 1 for a better backbone."
        )
    if not arguments.json:
        print(f"Saved in {arguments.dir}")


def _check_measures_task(arguments: Namespace, model: Any) -> None:
    """Refuses to judge by ordinary text an attractor that answers a task. There it would seem to do nothing."""
    from attractor_hub.loading import answers_with_one_token

    # An output gate is what lets an attractor on a pretrained backbone keep out of other text.
    answers_a_task = getattr(model.config, "output_gate", False) or answers_with_one_token(model)
    if answers_a_task and arguments.train_on != "answers":
        raise ValueError(
            "This model's attractor has learned a task, which the exported model would lack. To measure that, give "
            "questions with their answers as --data, and add --train_on answers. To export it anyway, pass --force."
        )


def _measure(arguments: Namespace, model: Any, tokenizer: Any) -> "SolverLosses":
    """Scores the model with and without its solver, on `--data` or else on the text that its run held out."""
    from attractor_eval.perplexity import perplexity
    from attractor_hub.exporting.export import SolverLosses
    from attractor_training.held_out_text import held_out_text

    options: dict[str, Any] = {}
    if arguments.data:
        documents, data_name = open_documents(arguments, arguments.limit)
    else:
        documents, data_name, options = held_out_text(Path(arguments.model), tokenizer)
        documents = documents[: arguments.limit]
    if arguments.train_on:
        options["train_on"] = arguments.train_on

    options |= {"batch_size": arguments.batch_size, "progress": True}
    solved = perplexity(model, tokenizer, documents, **options)
    warn_if_unconverged(model, solved.get("solver_converged"))
    unsolved = perplexity(model, tokenizer, documents, solver_max_iter=0, **options)
    return SolverLosses(data_name, int(solved["tokens"]), solved["loss"], unsolved["loss"])
