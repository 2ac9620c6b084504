"""`attractor data`."""

from argparse import Namespace
from typing import Any

from .eval_commands import SOURCE_HELP, add_reporting, add_text_options, opened_corpus
from .options import add_command, as_json


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "data", _show, "show what training would read from a source of text")
    parser.add_argument("data", metavar="SOURCE", help=SOURCE_HELP)
    add_text_options(parser)
    add_reporting(parser, record=False)


def _show(arguments: Namespace) -> None:
    from attractor_data.text.summary import summary

    found = summary(opened_corpus(arguments))
    if arguments.json:
        print(as_json(found))
        return
    lines = [f"read     {file}" for file in found["files"]]
    lines += [f"skipped  {each['file']}: {each['reason']}" for each in found["skipped"]]
    about = "about " * found["estimated"]
    lines += ["", f"{about}{found['documents']:,} documents, {about}{found['characters']:,} characters. The first:", ""]
    # A control character in a user's file must not reach the terminal as one.
    text = "\n".join([*lines, found["first"]]).lstrip("\n")
    print("".join(each if each.isprintable() or each in "\n\t" else ascii(each)[1:-1] for each in text))
