"""Defines `attractor study`, which trains Attractor models beside their baselines and compares them.

A study is a named experiment. It trains each of its models with several seeds, and prints tables of their scores.
Unlike most commands, this one accepts flags that its parser does not know, so the module `main` calls `run` directly.
"""

from argparse import Namespace, RawDescriptionHelpFormatter

from attractor_hub.extensions import add_extension_argument, import_extensions
from attractor_training.command import parse_field_flags
from attractor_training.studies.catalog import STUDIES

from .arguments import Subcommands, at_least

_SUMMARY = "Compare Attractor models with their baselines."


def add_commands(commands: Subcommands) -> None:
    """Adds `study` to the subcommands of `attractor`."""
    study_lines = [f"  {name:<11}{study.summary} ({', '.join(study.sizes)})" for name, study in STUDIES.items()]
    parser = commands.add_parser(
        "study",
        help=_SUMMARY,
        description="\n".join([f"{_SUMMARY} These are the studies, with their sizes:", "", *study_lines]),
        epilog="Any other flag of `attractor train`, such as --data or --train_tokens, applies to every run.",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("study", choices=STUDIES, metavar="STUDY", help="Run this study.")
    parser.add_argument(
        "--output_dir",
        metavar="DIR",
        help="Save the runs here. The same command resumes them, and studies in one folder share their runs.",
    )
    parser.add_argument(
        "--size", nargs="+", type=str.lower, default=["tiny"], help="Run the study at these sizes. The default is tiny."
    )
    parser.add_argument(
        "--seeds",
        nargs="+",
        type=at_least(0),
        default=[1, 2, 3],
        metavar="N",
        help="Train each model with these seeds. The default is 1 2 3.",
    )
    parser.add_argument(
        "--test_data",
        nargs="+",
        default=[],
        metavar="SOURCE",
        help="Also score on these: puzzles or `generated` for grids, and questions for worked-examples and liars.",
    )
    parser.add_argument("--dry_run", action="store_true", help="Print what each run would take, and stop.")
    add_extension_argument(parser)


def run(arguments: Namespace, unparsed: list[str]) -> int:
    """Runs the study and prints its tables, or with `--dry_run` prints its plan.

    Args:
        arguments: The command's parsed arguments.
        unparsed: The words that its parser did not know. They are flags of `attractor train`, and apply to every run.

    Returns:
        The exit status, which is 0. A failure raises.

    Raises:
        ValueError: The flags are wrong, or do not suit the study.
    """
    # The flags are parsed before the slow imports below, so that a mistake shows at once.
    overrides = parse_field_flags(unparsed)
    from attractor_training.loop.hardware import keep_freed_memory
    from attractor_training.studies.runner import describe_study, run_study

    import_extensions(arguments.extension)
    if arguments.dry_run:
        print(describe_study(arguments.study, arguments.size, overrides, arguments.test_data))
        return 0
    if arguments.output_dir is None:
        raise ValueError("Say where to save the study with --output_dir DIR.")
    # This stops the C allocator from returning each large tensor to the system, which is slow to undo.
    keep_freed_memory()
    tables = run_study(
        arguments.study, arguments.output_dir, arguments.size, arguments.seeds, arguments.test_data, overrides
    )
    print(tables, end="")
    return 0
