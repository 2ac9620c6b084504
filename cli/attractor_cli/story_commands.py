"""`attractor stories` and `attractor show story`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from attractor_data.sequences.liar_wordings import WORDINGS
from attractor_data.sequences.liars import stories

from .options import add_command, add_language_model, at_least, language_model, typed_text

_MOST_STATEMENTS_IN_A_FILE = 10**7


def add_commands(commands: Any, views: Any) -> None:
    parser = add_command(commands, "stories", _write, "write web-of-lies questions with their answers")
    parser.add_argument("file", help="a new .jsonl file, with the columns question and answer")
    parser.add_argument("--count", type=at_least(1), default=200, metavar="N", help="stories (default: 200)")
    parser.add_argument("--statements", type=at_least(1), default=5, metavar="N", help="in each (default: 5)")
    parser.add_argument("--chains", type=at_least(1), default=1, metavar="N", help="interleaved in each (default: 1)")
    parser.add_argument("--split", choices=("train", "test"), default="test", help="their names differ (default: test)")
    parser.add_argument("--wordings", choices=WORDINGS, default="plain", help="default: plain, the benchmark's")
    parser.add_argument("--about_anyone", action="store_true", help="ask about any speaker, not only a chain's last")
    parser.add_argument("--reasoning", action="store_true", help="the answer begins with a line for each statement")
    parser.add_argument("--seed", type=at_least(0), default=0)

    parser = add_command(views, "story", _show, "how the verdict on each sentence of a web of lies settles")
    add_language_model(parser, solver_flags=["solver", "solver_tol"])
    parser.add_argument("text", type=typed_text)
    parser.add_argument("--plot", metavar="FILE", help="also draw it: .png, .svg or .pdf")


def _write(arguments: Namespace) -> None:
    from attractor_data.files.atomic import write_json_lines

    if (path := Path(arguments.file)).exists():
        raise FileExistsError(f"{path} exists already. Choose another name.")
    if path.suffix.lower() != ".jsonl":
        raise ValueError(f"The stories are written as JSON Lines. Give a name that ends in .jsonl, and not {path}.")
    if arguments.count * arguments.statements > _MOST_STATEMENTS_IN_A_FILE:
        raise ValueError(f"A file holds at most {_MOST_STATEMENTS_IN_A_FILE:,} statements. Write several, by --seed.")
    shape, seed = (arguments.count, arguments.statements, arguments.chains), f"{arguments.split} {arguments.seed}"
    drawn = stories(*shape, seed, arguments.split == "test", WORDINGS[arguments.wordings], arguments.about_anyone)
    rows = (
        {"question": f"Question: {one.text}", "answer": one.reasoning.strip() if arguments.reasoning else one.answer}
        for one in drawn
    )
    write_json_lines(path, rows)
    print(f"Saved {len(drawn):,} stories in {path}")


def _show(arguments: Namespace) -> None:
    from attractor_eval.pictures.beliefs import beliefs, plot_beliefs
    from attractor_eval.pictures.figures import check_plot_path

    if arguments.plot:
        check_plot_path(arguments.plot)
    found = beliefs(*language_model(arguments), arguments.text)
    print("pass  verdict  sentence")
    for sentence, chances, settled in zip(*found, found.settled_at, strict=True):
        verdict = (("No", "Yes") if sentence.endswith("?") else ("liar", "honest"))[bool(chances[-1] > 0.5)]
        print(f"{settled:>4}  {verdict:<7}  {sentence}")
    if arguments.plot:
        plot_beliefs(found, arguments.plot)
        print(f"Saved {arguments.plot}")
