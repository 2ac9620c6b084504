"""`attractor eval perplexity`, `answers`, `lambada`, `core` and `sweep`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from .options import (
    add_command,
    add_encoding,
    add_language_model,
    as_json,
    as_table,
    at_least,
    language_model,
    solver_overrides,
    typed_text,
    warn_if_unconverged,
)

SOURCE_HELP = "a file, folder, glob or Hub data set"
_SWEEP_DOCUMENTS = 100
_NOTED = ("limit", "train_on", "special_tokens", "max_new_tokens")


def add_commands(kinds: Any) -> None:
    parser = add_command(kinds, "perplexity", _perplexity, "loss, perplexity and bits per byte over whole documents")
    _add_text(parser)
    add_train_on(parser, "all")
    add_special_tokens(parser)
    _add_shared(parser, limit="score the first N documents only")

    parser = add_command(kinds, "answers", _answers, "the share of questions whose greedy answer is the reference")
    _add_text(parser)
    add_special_tokens(parser)
    parser.add_argument("--max_new_tokens", type=at_least(1), metavar="N", help="default: 256, or twice the longest")
    parser.add_argument("--predictions", metavar="FILE", help="also write each answer to this new JSON Lines file")
    _add_shared(parser, limit="answer the first N questions only")

    parser = add_command(kinds, "lambada", _lambada, "accuracy and perplexity on LAMBADA")
    parser.add_argument("--data", metavar="FILE", help="a local JSON Lines copy (default: from the Hub)")
    add_encoding(parser)
    _add_shared(parser, limit="score the first N passages only")

    parser = add_command(kinds, "core", _core, "DCLM's CORE, or CORE-Extended")
    parser.add_argument("--data", metavar="BUNDLE", help="the bundle's folder or zip file (default: download it once)")
    parser.add_argument("--tasks", metavar="A,B", help="score these tasks only")
    parser.add_argument("--extended", action="store_true", help="score all 46 tasks of CORE-Extended")
    parser.add_argument("--seeds", type=_seeds, nargs="+", default=[[1234]], help="the paper's are 1234 2345 3456")
    parser.add_argument("--cache_dir", metavar="DIR", help="holds the download and the finished tasks")
    _add_shared(parser, limit="score N rows of each task only")

    parser = add_command(kinds, "sweep", _sweep, "quality and time at each solver budget")
    _add_text(parser)
    parser.add_argument("--caps", type=at_least(0), nargs="+", metavar="N", help="default: 0 1 2 4 8 ...")
    parser.add_argument("--tolerances", type=at_least(0, float), nargs="+", metavar="X", help="default: 1e-1 to 3e-4")
    parser.add_argument("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf")
    _add_shared(parser, limit=f"score the first N documents (default: {_SWEEP_DOCUMENTS})", record=False)


def _seeds(text: str) -> list[int]:
    return [at_least(0)(seed) for seed in text.split(",")]


def _add_text(parser: ArgumentParser) -> None:
    parser.add_argument("--data", metavar="SOURCE", required=True, help=SOURCE_HELP)
    add_text_options(parser)


def add_text_options(parser: ArgumentParser) -> None:
    parser.add_argument("--data_config", metavar="NAME", help="the Hub data set's configuration")
    parser.add_argument("--data_split", metavar="NAME", default="train", help="of a folder or a Hub data set")
    parser.add_argument("--text_column", type=typed_text, metavar="NAME", default="text")
    parser.add_argument("--input_column", type=typed_text, metavar="NAME", help="of questions, if its name is unusual")
    parser.add_argument("--label_column", type=typed_text, metavar="NAME", help="of their answers")
    add_encoding(parser)


def add_train_on(parser: ArgumentParser, usual: str) -> None:
    parser.add_argument(
        "--train_on", choices=("answers", "all"), help=f"what counts in a conversation (default: {usual})"
    )


def add_special_tokens(parser: ArgumentParser) -> None:
    meaning = "parse reads <|im_start|> and the like as those tokens (default: text)"
    parser.add_argument("--special_tokens", choices=("text", "parse"), help=meaning)


def _add_shared(parser: ArgumentParser, limit: str, record: bool = True) -> None:
    add_language_model(parser)
    parser.add_argument("--limit", type=at_least(1), metavar="N", help=limit)
    parser.add_argument("--batch_size", type=at_least(1), default=8, metavar="N")
    add_reporting(parser, record)


def add_reporting(parser: ArgumentParser, record: bool = True) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    if record:
        parser.add_argument("--record", action="store_true", help="keep the scores in the model's folder, for its card")


def check_recordable(arguments: Namespace) -> None:
    if arguments.record and not (arguments.model and Path(arguments.model).is_dir()):
        raise ValueError(
            f"--record writes to the model's folder, and {arguments.model or 'the default'} is none. Leave it out."
        )


def report(
    arguments: Namespace, model: Any, results: dict[str, Any], text: str, name: str = "", **scores: float
) -> None:
    """Prints the results of an evaluation, and warns if `results["solver_converged"]` shows unconverged solves.

    With --record, it keeps `scores` under `name` and whatever else sets this run apart.
    """
    from attractor_eval.processes import is_main_process
    from attractor_hub.records import record_evaluation

    if not is_main_process():
        return
    if not arguments.json:
        print(text)
    warning = warn_if_unconverged(model, results.get("solver_converged"))
    if arguments.json:
        print(as_json(results | {"solver_warning": warning}))
    if getattr(arguments, "record", False):
        given = {name: getattr(arguments, name, None) for name in _NOTED}
        notes = solver_overrides(arguments) | {name: value for name, value in given.items() if value}
        notes |= {"dtype": dtype} if (dtype := getattr(arguments, "dtype", "float32")) != "float32" else {}
        record_evaluation(Path(arguments.model), ", ".join([name, *(f"{k}={v}" for k, v in notes.items())]), scores)


def listing(results: dict[str, Any]) -> str:
    return as_table(
        [(name, f"{value:,}" if isinstance(value, int) else f"{value:.4f}") for name, value in results.items()]
    )


def opened_corpus(arguments: Namespace, end_token: int | None = None) -> Any:
    from attractor_data.text.corpus import open_corpus
    from attractor_eval.processes import on_main_process

    options = (arguments.data_config, arguments.data_split, arguments.text_column, arguments.encoding)
    columns = {"input_column": arguments.input_column, "label_column": arguments.label_column}
    return open_corpus(arguments.data, *options, once=on_main_process, end_token=end_token, **columns)


def _documents(arguments: Namespace, limit: int | None) -> Iterable[str]:
    corpus = opened_corpus(arguments)
    return corpus if limit is None else list(islice(corpus, limit))


def _perplexity(arguments: Namespace) -> None:
    from attractor_data.files.names import public_name
    from attractor_eval.perplexity import perplexity

    check_recordable(arguments)
    documents = _documents(arguments, arguments.limit)
    reading = (arguments.train_on or "all", arguments.special_tokens or "text")
    model, tokenizer = language_model(arguments)
    results = perplexity(model, tokenizer, documents, arguments.batch_size, True, *reading)
    scores = {name: results[name] for name in ("loss", "perplexity", "bits_per_byte")}
    report(arguments, model, results, listing(results), public_name(arguments.data), **scores)


def _answers(arguments: Namespace) -> None:
    from attractor_data.files.atomic import write_json_lines
    from attractor_data.files.names import public_name
    from attractor_eval.answers import answers
    from attractor_eval.processes import is_main_process

    check_recordable(arguments)
    if (path := arguments.predictions and Path(arguments.predictions)) and (path.exists() or not path.parent.is_dir()):
        fault = f"{path} exists already" if path.exists() else f"There is no folder {path.parent}"
        raise FileExistsError(f"{fault}. Choose another --predictions.")
    documents = _documents(arguments, arguments.limit)
    options = {"max_new_tokens": arguments.max_new_tokens, "special_tokens": arguments.special_tokens or "text"}
    model, tokenizer = language_model(arguments)
    results = answers(model, tokenizer, documents, arguments.batch_size, progress=True, **options)
    predictions = results.pop("predictions")
    if path and is_main_process():
        write_json_lines(path, predictions)
    name = public_name(arguments.data)
    report(arguments, model, results, listing(results), name, exact_match=results["exact_match"])


def _lambada(arguments: Namespace) -> None:
    from attractor_eval.lambada import lambada

    check_recordable(arguments)
    options = (arguments.limit, arguments.batch_size, True, arguments.encoding)
    model, tokenizer = language_model(arguments)
    results = lambada(model, tokenizer, arguments.data, *options)
    name = f"LAMBADA, {results['n']} passages"
    scores = {score: results[score] for score in ("accuracy", "perplexity")}
    report(arguments, model, results, listing(results), name, **scores)


def _core(arguments: Namespace) -> None:
    from attractor_eval.core.suite import core, select_tasks

    check_recordable(arguments)
    tasks = (
        None if arguments.tasks is None else [label.strip() for label in arguments.tasks.split(",") if label.strip()]
    )
    select_tasks(tasks, arguments.extended)  # before the model is loaded
    model, tokenizer = language_model(arguments)
    results = core(
        model,
        tokenizer,
        arguments.data,
        tasks=tasks,
        extended=arguments.extended,
        limit=arguments.limit,
        seeds=[seed for group in arguments.seeds for seed in group],
        batch_size=arguments.batch_size,
        cache_dir=arguments.cache_dir,
        progress=True,
    )

    def with_spread(mean: float, spread: float | None) -> str:
        return f"{mean:.4f}" + ("" if spread is None else f" ± {spread:.4f}")

    rows = [("task", "n", "accuracy", "centered")]
    for label, task in results["tasks"].items():
        rows.append((label, str(task["n"]), f"{task['accuracy']:.4f}", with_spread(task["centered"], task["spread"])))
    suites = {
        name: results[key] for name, key in (("CORE", "core"), ("CORE-Extended", "core_extended")) if results[key]
    }
    scores = {name: suite["mean"] for name, suite in suites.items()}
    if not results["core_extended" if arguments.extended else "core"]:
        suites[f"mean of these {len(results['tasks'])} (partial suite)"] = results["centered"]
    rows += [(name, "", "", with_spread(**suite)) for name, suite in suites.items()]
    missing = f"\nMissing from the bundle: {', '.join(results['missing'])}" if results["missing"] else ""
    scores = scores or {f"{label} accuracy": task["accuracy"] for label, task in results["tasks"].items()}
    report(arguments, model, results, as_table(rows) + missing, "DCLM tasks", **scores)


def _sweep(arguments: Namespace) -> None:
    from attractor_eval.pictures.figures import check_plot_path
    from attractor_eval.pictures.plots import plot_sweep
    from attractor_eval.processes import is_main_process
    from attractor_eval.sweep import TOLERANCES, flags, sweep

    if arguments.plot:
        check_plot_path(arguments.plot)
    documents = list(_documents(arguments, arguments.limit or _SWEEP_DOCUMENTS))
    tolerances = arguments.tolerances or TOLERANCES
    model, tokenizer = language_model(arguments)
    results = sweep(model, tokenizer, documents, arguments.caps, tolerances, arguments.batch_size, True)

    columns = {
        "perplexity": ".2f",
        "bits_per_byte": ".4f",
        "solver_iterations": ".2f",
        "solver_converged": ".1%",
        "solver_at_floor": ".1%",
        "seconds": ".2f",
    }
    rows = [["setting", *(name.removeprefix("solver_") for name in columns)]]
    for row in (*results["caps"], *results["tolerances"], results["converged"]):
        rows.append([flags(row), *(format(row[name], style) for name, style in columns.items())])
    closing = [
        "at_floor is the part of converged that only rounding stopped, short of the tolerance.",
        f"Cheapest within 1% of the last row's perplexity: {flags(results['cheapest'])}",
        f"Spectral radius of the map at the solution: {results['spectral_radius']:.2f}",
        results["verdict"],
    ]
    # Most rows are cut short on purpose. What is warned of is the model's own setting.
    results["solver_converged"] = results["as_saved"]["solver_converged"]
    report(arguments, model, results, "\n".join([as_table(rows), "", *closing]))
    if arguments.plot and is_main_process():
        plot_sweep(results, arguments.plot)
