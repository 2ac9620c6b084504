"""Defines `attractor data`, which shows what training would read from a source of text, and trains nothing.

With a tokenizer it also shows which tokens are scored, which means that they count in the training loss.
"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from .arguments import Subcommands, add_command, add_json, add_special_tokens, add_text_options, add_train_on, at_least
from .loading import given_flags, open_text
from .output import format_json


def add_commands(commands: Subcommands) -> None:
    """Adds `data` to the subcommands of `attractor`."""
    parser = add_command(commands, "data", _show_data, "Show what training would read from a source of text.")
    parser.add_argument(
        "data", metavar="SOURCE", nargs="+", help="Read this file, folder, quoted glob or Hub data set, or mix several."
    )
    add_text_options(parser)
    parser.add_argument("--tokenizer", metavar="NAME", help="Also show the tokens of this model or tokenizer.json.")
    add_train_on(parser, "answers")
    add_special_tokens(parser)
    parser.add_argument(
        "--sequence_length",
        type=at_least(1),
        metavar="N",
        help="Count the examples that have more tokens than this. By default it is the model's context.",
    )
    add_json(parser)


def _show_data(arguments: Namespace) -> None:
    """Prints the files, the counts and the first document, in tokens if a tokenizer is named."""
    if arguments.tokenizer:
        _show_tokens(arguments)
    else:
        _show_text(arguments)


def _show_text(arguments: Namespace) -> None:
    """Prints the files, the counts of documents and characters, and the first document. It needs no tokenizer."""
    from attractor_data.text.summary import summarize_corpus

    token_flags = list(given_flags(arguments, ("train_on", "special_tokens", "sequence_length")))
    if token_flags:
        raise ValueError(f"--{token_flags[0]} is about tokens. Name a model or a tokenizer with --tokenizer.")
    facts = summarize_corpus(open_text(arguments))
    if arguments.json:
        print(format_json(facts))
    else:
        print(f"{_format_files_and_counts(facts)} The first:\n\n{facts['first']}")


def _show_tokens(arguments: Namespace) -> None:
    """Prints the files, the counts with those of tokens, and the first document with its scored tokens marked."""
    from attractor_data.tokenization.encoder import DocumentEncoder
    from attractor_data.tokenization.preview import preview_tokens
    from attractor_hub.sources import load_tokenizer, without_closing_token

    # Some tokenizers, such as T5's, end every text with a special token. This one appends nothing.
    tokenizer = without_closing_token(load_tokenizer(arguments.tokenizer))
    encoder = DocumentEncoder(tokenizer, arguments.train_on or "answers", arguments.special_tokens or "text")
    max_length = arguments.sequence_length or _context_of(arguments.tokenizer)
    preview = preview_tokens(open_text(arguments, tokenizer.eos_token_id), encoder, max_length)
    facts = preview.facts
    if arguments.json:
        print(format_json(facts))
        return

    about = "about " if preview.are_tokens_estimated else ""
    token_counts = f"{about}{facts['tokens']:,} tokens, of which {about}{facts['trained_tokens']:,} are scored."
    print(_format_files_and_counts(facts), token_counts)
    for warning in preview.warnings:
        print(warning)
    ellipsis = " ..." if preview.is_first_cut else ""
    print(f"The first, with what is scored in ⟦ ⟧:\n\n{facts['first_marked']}{ellipsis}")


def _context_of(source: str) -> int | None:
    """Returns the context length of the model that a tokenizer is saved with, or None if it is saved alone."""
    from attractor_hub.sources import find_file

    config_file = None if Path(source).is_file() else find_file(source, "config.json")
    if config_file is None:
        return None
    # The file is read as JSON, so that a model with code of its own needs no trust.
    config = json.loads(config_file.read_text(encoding="utf-8"))
    text_config = config.get("text_config") or config
    return text_config.get("max_position_embeddings") or text_config.get("n_positions")


def _format_files_and_counts(facts: dict[str, Any]) -> str:
    """Returns a line for each file that was read or skipped, and then a sentence that counts the documents."""
    lines = [f"read     {file}" for file in facts["files"]]
    lines += [f"skipped  {skipped['file']}: {skipped['reason']}" for skipped in facts["skipped"]]
    if lines:
        lines.append("")
    # A mixture of several sources has sentences that give each one's share.
    lines += facts.get("shares", [])
    about = "about " if facts["estimated"] else ""
    documents = f"{about}{facts['documents']:,} documents"
    if facts.get("conversations"):
        documents += f" ({facts['conversations']:,} of them conversations)"
    lines.append(f"{documents}, {about}{facts['characters']:,} characters.")
    return "\n".join(lines)
