"""Defines `attractor eval perplexity`, `answers`, `lambada`, `core` and `sweep`, which score a language model.

Each calls the function of the same name in `attractor_eval`. It checks its flags and opens any source of documents
first, so that a mistake shows before the model has been loaded. With `--record`, the main scores are saved in the
model's folder, for its card.

CORE is DCLM's suite of few-shot tasks, whose data comes as one folder or zip file, called the bundle. A sweep scores
the same documents at several solver budgets. A budget is a cap on the iterations, or a tolerance at which a token stops
iterating.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .arguments import (
    Subcommands,
    add_batch_size,
    add_command,
    add_encoding,
    add_json,
    add_language_model,
    add_plot,
    add_record,
    add_special_tokens,
    add_train_on,
    at_least,
)
from .loading import load_model_and_tokenizer
from .output import check_can_record, format_scores, format_table, print_evaluation, record_if_asked
from .scored_splits import add_text_source, open_documents, open_questions

# A sweep scores this many documents, unless `--limit` is given.
_SWEEP_DOCUMENTS = 100
# These are the columns of a sweep's table, each with its format. `solver_at_floor` is the share of solves that
# converged only as far as rounding allows, short of the tolerance.
_SWEEP_COLUMNS = {
    "perplexity": ".2f",
    "bits_per_byte": ".4f",
    "solver_iterations": ".2f",
    "solver_converged": ".1%",
    "solver_at_floor": ".1%",
    "seconds": ".2f",
}
# The name of each suite of CORE, and the key of its score in the results.
_CORE_SUITES = {"CORE": "core", "CORE-Extended": "core_extended"}


def add_commands(evaluations: Subcommands) -> None:
    """Adds the five evaluations to the subcommands of `attractor eval`."""
    _add_perplexity(evaluations)
    _add_answers(evaluations)
    _add_lambada(evaluations)
    _add_core(evaluations)
    _add_sweep(evaluations)


def _add_model_and_output(parser: ArgumentParser, limit_help: str) -> None:
    """Adds the arguments that all five evaluations have."""
    add_language_model(parser)
    parser.add_argument("--limit", type=at_least(1), metavar="N", help=limit_help)
    add_batch_size(parser, default=8)
    add_json(parser)


def _add_perplexity(evaluations: Subcommands) -> None:
    """Adds `attractor eval perplexity`."""
    summary = "Measure the loss, the perplexity and the bits per byte over whole documents."
    parser = add_command(evaluations, "perplexity", _perplexity, summary)
    add_text_source(parser)
    add_train_on(parser, "all")
    add_special_tokens(parser)
    _add_model_and_output(parser, "Score only the first N documents.")
    add_record(parser)


def _perplexity(arguments: Namespace) -> None:
    """Runs `attractor eval perplexity`, which prints the loss, the perplexity and the bits per byte of documents."""
    from attractor_eval.perplexity import perplexity

    check_can_record(arguments)
    documents, data_name = open_documents(arguments, arguments.limit)
    model, tokenizer = load_model_and_tokenizer(arguments)
    results = perplexity(
        model,
        tokenizer,
        documents,
        batch_size=arguments.batch_size,
        progress=True,
        train_on=arguments.train_on or "all",
        special_tokens=arguments.special_tokens or "text",
    )
    print_evaluation(arguments, model, results, format_scores(results))
    scores = {name: results[name] for name in ("loss", "perplexity", "bits_per_byte")}
    record_if_asked(arguments, data_name, scores)


def _add_answers(evaluations: Subcommands) -> None:
    """Adds `attractor eval answers`."""
    summary = "Measure the share of questions whose greedy answer, or the final result in it, is right."
    parser = add_command(evaluations, "answers", _answers, summary)
    add_text_source(parser)
    add_special_tokens(parser)
    parser.add_argument(
        "--max_new_tokens",
        type=at_least(1),
        metavar="N",
        help="Cut an answer off at this many tokens. The default is 256, or twice the longest reference.",
    )
    parser.add_argument("--predictions", metavar="FILE", help="Also write each answer to this new JSON Lines file.")
    _add_model_and_output(parser, "Answer only the first N questions.")
    add_record(parser)


def _answers(arguments: Namespace) -> None:
    """Runs `attractor eval answers`, which generates an answer to each question and prints the share that is right."""
    from attractor_data.files.atomic import write_json_lines
    from attractor_eval.answers import answers
    from attractor_eval.processes import is_main_process
    from attractor_eval.steps import accuracy_by_steps

    check_can_record(arguments)
    if arguments.predictions:
        _check_predictions_file(Path(arguments.predictions))
    examples, (documents, data_name) = open_questions(arguments, arguments.limit)
    model, tokenizer = load_model_and_tokenizer(arguments)
    results = answers(
        model,
        tokenizer,
        documents,
        batch_size=arguments.batch_size,
        progress=True,
        max_new_tokens=arguments.max_new_tokens,
        special_tokens=arguments.special_tokens or "text",
    )
    predictions = results.pop("predictions")
    if arguments.predictions and is_main_process():
        write_json_lines(Path(arguments.predictions), predictions)
    text = format_scores(results)
    if examples:
        results["by_steps"] = accuracy_by_steps(examples, [prediction["correct"] for prediction in predictions])
        rows = [
            (steps, f"{score['exact_match']:.4f}", f"{score['n']:,}") for steps, score in results["by_steps"].items()
        ]
        text += "\n\n" + format_table([("steps", "exact_match", "n"), *rows])
    print_evaluation(arguments, model, results, text)
    scores = {name: results[name] for name in ("exact_match", "final_answer_match")}
    record_if_asked(arguments, data_name, scores)


def _check_predictions_file(path: Path) -> None:
    """Refuses a file for the predictions that would replace another, or that could not be created."""
    if path.exists():
        raise FileExistsError(f"{path} exists already. Choose another --predictions.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Choose another --predictions.")


def _add_lambada(evaluations: Subcommands) -> None:
    """Adds `attractor eval lambada`."""
    parser = add_command(evaluations, "lambada", _lambada, "Measure the accuracy and the perplexity on LAMBADA.")
    parser.add_argument("--data", metavar="FILE", help="Read this JSON Lines copy. By default it comes from the Hub.")
    add_encoding(parser)
    _add_model_and_output(parser, "Score only the first N passages.")
    add_record(parser)


def _lambada(arguments: Namespace) -> None:
    """Runs `attractor eval lambada`, which prints how well the model predicts the last word of each passage."""
    from attractor_eval.lambada import lambada

    check_can_record(arguments)
    model, tokenizer = load_model_and_tokenizer(arguments)
    results = lambada(
        model,
        tokenizer,
        arguments.data,
        limit=arguments.limit,
        batch_size=arguments.batch_size,
        progress=True,
        encoding=arguments.encoding,
    )
    print_evaluation(arguments, model, results, format_scores(results))
    scores = {name: results[name] for name in ("accuracy", "perplexity")}
    record_if_asked(arguments, f"LAMBADA, {results['n']} passages", scores)


def _add_core(evaluations: Subcommands) -> None:
    """Adds `attractor eval core`."""
    parser = add_command(evaluations, "core", _core, "Score a model on DCLM's CORE, or on CORE-Extended.")
    parser.add_argument(
        "--data",
        metavar="BUNDLE",
        help="Read the tasks from this folder or zip file. By default it is downloaded once.",
    )
    parser.add_argument("--tasks", type=_task_list, metavar="A,B", help="Score only these tasks.")
    parser.add_argument("--extended", action="store_true", help="Score all 46 tasks of CORE-Extended.")
    parser.add_argument(
        "--seeds",
        type=_seed_list,
        nargs="+",
        default=[[1234]],
        metavar="N",
        help="Draw the examples in the prompts with these seeds. The default is 1234. The paper has 1234 2345 3456.",
    )
    parser.add_argument("--cache_dir", metavar="DIR", help="Keep the download and the finished tasks in this folder.")
    _add_model_and_output(parser, "Score only N rows of each task.")
    add_record(parser)


def _task_list(text: str) -> list[str]:
    """Parses the names of tasks, which are separated by commas."""
    return [label.strip() for label in text.split(",") if label.strip()]


def _seed_list(text: str) -> list[int]:
    """Parses one word of `--seeds`, which may hold several seeds with commas between them."""
    parse_seed = at_least(0)
    return [parse_seed(seed) for seed in text.split(",")]


def _core(arguments: Namespace) -> None:
    """Runs `attractor eval core`, which prints the accuracy on each task and the score of the suite."""
    from attractor_eval.core.suite import core, select_tasks

    check_can_record(arguments)
    select_tasks(arguments.tasks, arguments.extended)  # This refuses an unknown task.
    model, tokenizer = load_model_and_tokenizer(arguments)
    results = core(
        model,
        tokenizer,
        arguments.data,
        tasks=arguments.tasks,
        extended=arguments.extended,
        limit=arguments.limit,
        seeds=[seed for seeds_of_word in arguments.seeds for seed in seeds_of_word],
        batch_size=arguments.batch_size,
        cache_dir=arguments.cache_dir,
        progress=True,
    )
    print_evaluation(arguments, model, results, _format_core(results, arguments.extended))

    # A suite has a score only if all of its tasks were run. Failing that, the card shows each task.
    suite_scores = {name: results[key]["mean"] for name, key in _CORE_SUITES.items() if results[key]}
    task_scores = {f"{label} accuracy": task["accuracy"] for label, task in results["tasks"].items()}
    record_if_asked(arguments, "DCLM tasks", suite_scores or task_scores)


def _format_core(results: dict[str, Any], extended: bool) -> str:
    """Returns a table with a row for each task, and then for each complete suite or else for the tasks' mean.

    A centered accuracy is rescaled so that guessing scores 0 and a perfect model 1. A suite's score is the mean of
    those. `extended` says whether the user asked for CORE-Extended.
    """
    rows = [("task", "n", "accuracy", "centered")]
    for label, task in results["tasks"].items():
        rows.append((label, str(task["n"]), f"{task['accuracy']:.4f}", _with_spread(task["centered"], task["spread"])))

    means = {name: results[key] for name, key in _CORE_SUITES.items() if results[key]}
    requested_suite = "CORE-Extended" if extended else "CORE"
    if requested_suite not in means:
        means[f"mean of these {len(results['tasks'])} (partial suite)"] = results["centered"]
    for name, score in means.items():
        rows.append((name, "", "", _with_spread(score["mean"], score["spread"])))

    text = format_table(rows)
    if results["missing"]:
        text += f"\nMissing from the bundle: {', '.join(results['missing'])}"
    return text


def _with_spread(mean: float, spread: float | None) -> str:
    """Writes a score, with its spread, which is the standard deviation over the seeds, if there were several."""
    return f"{mean:.4f}" if spread is None else f"{mean:.4f} ± {spread:.4f}"


def _add_sweep(evaluations: Subcommands) -> None:
    """Adds `attractor eval sweep`."""
    parser = add_command(evaluations, "sweep", _sweep, "Measure the quality and the time at each solver budget.")
    add_text_source(parser)
    parser.add_argument(
        "--caps",
        type=at_least(0),
        nargs="+",
        metavar="N",
        help="Try these caps on the iterations. The default is 0 1 2 4 8 and so on.",
    )
    parser.add_argument(
        "--tolerances",
        type=at_least(0, float),
        nargs="+",
        metavar="X",
        help="Try these tolerances. By default they range from 1e-1 to 3e-4.",
    )
    add_plot(parser, "the sweep")
    _add_model_and_output(parser, f"Score the first N documents. The default is {_SWEEP_DOCUMENTS}.")


def _sweep(arguments: Namespace) -> None:
    """Runs `attractor eval sweep`, which prints the perplexity and the time at each budget, and may plot them."""
    from attractor_eval.pictures.figures import check_plot_path
    from attractor_eval.pictures.plots import plot_sweep
    from attractor_eval.processes import is_main_process
    from attractor_eval.sweep import TOLERANCES, sweep

    if arguments.plot:
        check_plot_path(arguments.plot)
    documents = list(open_documents(arguments, arguments.limit or _SWEEP_DOCUMENTS).documents)
    model, tokenizer = load_model_and_tokenizer(arguments)
    results = sweep(
        model,
        tokenizer,
        documents,
        caps=arguments.caps,
        tolerances=arguments.tolerances or TOLERANCES,
        batch_size=arguments.batch_size,
        progress=True,
    )
    # Most rows stop short on purpose, so the warning about convergence is for the model's own setting only.
    results["solver_converged"] = results["as_saved"]["solver_converged"]
    print_evaluation(arguments, model, results, _format_sweep(results))
    if arguments.plot and is_main_process():
        plot_sweep(results, arguments.plot)


def _format_sweep(results: dict[str, Any]) -> str:
    """Returns a table with a row for each budget, and under it what the sweep concludes.

    The last row, `results["converged"]`, is a very tight solve that the others are judged against. The spectral radius
    is that of the Jacobian of the iterated function: below 1, plain iteration converges near the fixed point.
    """
    from attractor_eval.sweep import setting_as_flags

    headings = [name.removeprefix("solver_") for name in _SWEEP_COLUMNS]
    rows = [["setting", *headings]]
    for budget in (*results["caps"], *results["tolerances"], results["converged"]):
        cells = [format(budget[name], style) for name, style in _SWEEP_COLUMNS.items()]
        rows.append([setting_as_flags(budget), *cells])
    lines = [
        format_table(rows),
        "",
        "at_floor is the part of converged that only rounding stopped, short of the tolerance.",
        f"Cheapest within 1% of the last row's perplexity: {setting_as_flags(results['cheapest'])}",
        f"Spectral radius of the map at the solution: {results['spectral_radius']:.2f}",
        results["verdict"],
    ]
    return "\n".join(lines)
