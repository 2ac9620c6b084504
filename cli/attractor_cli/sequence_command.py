"""Defines `attractor eval sequences`, which scores a model on labelled sequences of each length.

The sequences come from a table, or from a built-in generator: `cups`, in which a ball is followed through swaps of
cups, or `sums`. The scores are given by length, to show whether a model copes with longer sequences than it was trained
on.
"""

from argparse import Namespace
from functools import partial
from typing import Any

from .arguments import (
    Subcommands,
    add_batch_size,
    add_command,
    add_encoding,
    add_json,
    add_language_model,
    add_question_columns,
    add_record,
    at_least,
    typed_text,
)
from .loading import load_model_and_tokenizer
from .output import check_can_record, format_table, print_evaluation, record_if_asked
from .scored_splits import DATA_SPLIT_HELP, open_scored_split, record_name

# These are the columns of the table, each with its format. A model without a solver lacks the last three.
# `solver_at_floor` is the share of solves that converged only as far as rounding allows, short of the tolerance.
_COLUMNS = {
    "sequences": ",",
    "accuracy": ".1%",
    "exact_match": ".1%",
    "solver_iterations": ".1f",
    "solver_converged": ".1%",
    "solver_at_floor": ".1%",
}


def add_commands(evaluations: Subcommands) -> None:
    """Adds `sequences` to the subcommands of `attractor eval`."""
    parser = add_command(evaluations, "sequences", _evaluate, "Measure the accuracy on labelled sequences, by length.")
    add_language_model(parser)
    parser.add_argument(
        "--data", metavar="SOURCE", required=True, help="Score on cups, sums, a table or a Hub data set."
    )
    parser.add_argument(
        "--lengths", nargs="+", type=at_least(1), metavar="N", help="Generate these lengths, or group the rows by them."
    )
    parser.add_argument(
        "--limit", type=at_least(1), metavar="N", help="Score the first N rows, or generate N sequences of each length."
    )
    parser.add_argument("--seed", type=at_least(0), metavar="N", help="Seed the generated sequences. The default is 0.")
    add_batch_size(parser, default=200)
    add_question_columns(parser)
    parser.add_argument(
        "--data_config", type=typed_text, metavar="NAME", help="Read this configuration of a Hub data set."
    )
    parser.add_argument("--data_split", type=typed_text, metavar="NAME", help=DATA_SPLIT_HELP)
    add_encoding(parser)
    add_json(parser)
    add_record(parser)


def _evaluate(arguments: Namespace) -> None:
    """Reads or generates the sequences in groups of one length, and prints the model's scores on each group."""
    from attractor_data.sequences.generators import GENERATORS
    from attractor_eval.sequences import sequence_report
    from attractor_training.evaluation_data import sequences_to_score

    check_can_record(arguments)
    model, tokenizer = load_model_and_tokenizer(arguments)
    read_groups = partial(
        sequences_to_score,
        arguments.data,
        tokenizer,
        model.config,
        lengths=arguments.lengths,
        limit=arguments.limit,
        seed=arguments.seed,
        input_column=arguments.input_column,
        label_column=arguments.label_column,
        data_config=arguments.data_config,
        encoding=arguments.encoding,
        ignore_columns=arguments.ignore_columns,
    )
    if arguments.data in GENERATORS:
        # Generated sequences have no splits. The flag is passed on so that it is refused, and not ignored.
        groups = read_groups(data_split=arguments.data_split)
        split = None
    else:
        groups, split = open_scored_split(
            arguments.data, arguments.data_split, lambda name: read_groups(data_split=name)
        )
    results = sequence_report(model, groups, batch_size=arguments.batch_size)
    print_evaluation(arguments, model, results, _format_results(results))
    accuracies = {f"accuracy_at_{length}": scores["accuracy"] for length, scores in results["by_length"].items()}
    record_if_asked(arguments, record_name(arguments.data, arguments.data_config, split), accuracies)


def _format_results(results: dict[str, Any]) -> str:
    """Returns a table with a row for each length."""
    columns = {name: style for name, style in _COLUMNS.items() if name in results}
    rows = [["length", *columns]]
    for length, scores in results["by_length"].items():
        cells = [format(scores[name], style) for name, style in columns.items()]
        rows.append([f"{length:,}", *cells])
    return format_table(rows)
