"""`attractor study`."""

from argparse import Namespace, RawDescriptionHelpFormatter
from typing import Any

from attractor_hub.extensions import add_extension, import_extensions
from attractor_training.command import flag_values
from attractor_training.studies.designs import STUDIES

from .options import at_least


def add_command(commands: Any) -> None:
    listed = "\n".join(f"  {name:<11}{one.summary} ({', '.join(one.sizes)})" for name, one in STUDIES.items())
    parser = commands.add_parser(
        "study",
        help="compare with the baselines",
        description=f"Compare with the baselines. The studies, and their sizes:\n\n{listed}",
        epilog="Any other flag of `attractor train`, such as --data or --train_tokens, applies to every run.",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("study", choices=STUDIES, metavar="STUDY")
    parser.add_argument("--output_dir", metavar="DIR", help="the same command resumes; studies in it share their runs")
    parser.add_argument("--size", nargs="+", type=str.lower, default=["tiny"], help="default: tiny")
    parser.add_argument("--seeds", nargs="+", type=at_least(0), default=[1, 2, 3], metavar="N", help="default: 1 2 3")
    parser.add_argument(
        "--test_data",
        nargs="+",
        default=[],
        metavar="SOURCE",
        help="grids: puzzles to score on, or generated; liars: files of questions",
    )
    parser.add_argument("--dry_run", action="store_true", help="print what each run would take, and stop")
    add_extension(parser)


def run(arguments: Namespace, unparsed: list[str]) -> int:
    overrides = flag_values(unparsed)
    from attractor_training.loop.hardware import keep_freed_memory
    from attractor_training.studies.run import describe_study, run_study

    import_extensions(arguments.extension)
    if arguments.dry_run:
        print(describe_study(arguments.study, arguments.size, overrides, arguments.test_data))
        return 0
    if arguments.output_dir is None:
        raise ValueError("Say where to save the study with --output_dir DIR.")
    keep_freed_memory()
    tables = run_study(
        arguments.study, arguments.output_dir, arguments.size, arguments.seeds, arguments.test_data, overrides
    )
    print(tables, end="")
    return 0
