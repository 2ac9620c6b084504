"""`attractor eval sequences`."""

from argparse import Namespace
from typing import Any

from .eval_commands import add_reporting, check_recordable, report
from .options import add_command, add_language_model, as_table, at_least, language_model, typed_text

_LENGTHS, _SEQUENCES = (24, 48, 192, 1000), 200
_FILE_FLAGS = ("input_column", "label_column", "data_config", "data_split", "encoding")
_COLUMNS = {
    "sequences": "{:,}",
    "accuracy": "{:.1%}",
    "exact_match": "{:.1%}",
    "solver_iterations": "{:.1f}",
    "solver_converged": "{:.1%}",
    "solver_at_floor": "{:.1%}",
}


def add_commands(evaluations: Any) -> None:
    parser = add_command(evaluations, "sequences", _evaluate, "accuracy on labelled sequences, by their length")
    add_language_model(parser)
    parser.add_argument("--data", metavar="SOURCE", required=True, help="cups, sums, a table or a Hub data set")
    parser.add_argument("--lengths", nargs="+", type=at_least(1), metavar="N", help="to generate, or to group rows by")
    parser.add_argument("--limit", type=at_least(1), metavar="N", help="the first N rows, or N of each length")
    parser.add_argument("--seed", type=at_least(0), help="of generated sequences (default: 0)")
    parser.add_argument("--batch_size", type=at_least(1), default=_SEQUENCES, metavar="N")
    for name in _FILE_FLAGS:
        parser.add_argument(f"--{name}", type=typed_text, metavar="NAME", help="as for train")
    add_reporting(parser)


def _groups(arguments: Namespace, model: Any, tokenizer: Any) -> dict[int, Any]:
    from attractor_data.sequences.generators import GENERATORS
    from attractor_data.sequences.reading import read_sequences
    from attractor_eval.sequences import by_length, check_fits
    from attractor_training.tasks.sequence_encoding import SequenceEncoder

    encoder, generated = SequenceEncoder(tokenizer), arguments.data in GENERATORS
    if unused := [name for name in (_FILE_FLAGS if generated else ["seed"]) if getattr(arguments, name) is not None]:
        raise ValueError(f"--{unused[0]} does not apply to {arguments.data}. Leave it out.")
    if generated:
        count, seed = arguments.limit or _SEQUENCES, f"test {arguments.seed or 0}"
        lengths = sorted(arguments.lengths or _LENGTHS)
        check_fits(lengths[-1] + GENERATORS[arguments.data].opening, model.config)
        return {length: encoder.generated(arguments.data, length, count, seed) for length in lengths}
    rows = read_sequences(arguments.data, *(getattr(arguments, name) for name in _FILE_FLAGS))
    return by_length(list(map(encoder.encode, rows[: arguments.limit])), arguments.lengths)


def _evaluate(arguments: Namespace) -> None:
    from attractor_data.files.names import public_name
    from attractor_eval.sequences import sequence_report

    check_recordable(arguments)
    model, tokenizer = language_model(arguments)
    results = sequence_report(model, _groups(arguments, model, tokenizer), arguments.batch_size)
    columns = {name: style for name, style in _COLUMNS.items() if name in results}
    rows = [
        (f"{length:,}", *(style.format(scores[name]) for name, style in columns.items()))
        for length, scores in results["by_length"].items()
    ]
    scores = {f"accuracy_at_{length}": scores["accuracy"] for length, scores in results["by_length"].items()}
    report(arguments, model, results, as_table([("length", *columns), *rows]), public_name(arguments.data), **scores)
