"""`attractor data`."""

from argparse import Namespace
from typing import Any

from .eval_commands import SOURCE_HELP, add_reporting, add_special_tokens, add_text_options, add_train_on, opened_corpus
from .options import add_command, as_json, at_least

_FIRST_TOKENS = 1024


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "data", _show, "show what training would read from a source of text")
    parser.add_argument("data", metavar="SOURCE", help=SOURCE_HELP)
    add_text_options(parser)
    parser.add_argument("--tokenizer", metavar="T", help="show the tokens: a model, or a tokenizer.json")
    add_train_on(parser, "answers")
    add_special_tokens(parser)
    parser.add_argument("--sequence_length", type=at_least(1), metavar="N", help="count the examples that are longer")
    add_reporting(parser, record=False)


def _tokenized(arguments: Namespace) -> tuple[dict[str, Any], list[str]]:
    """With the lines that tell of it."""
    from attractor_data.text.summary import summary
    from attractor_data.tokenization.encoder import DocumentEncoder
    from attractor_data.tokenization.token_counts import marked_text, shortfalls, survey
    from attractor_hub.sources import for_continuing, load_tokenizer

    tokenizer = for_continuing(load_tokenizer(arguments.tokenizer))
    encoder = DocumentEncoder(tokenizer, arguments.train_on or "answers", arguments.special_tokens or "text")
    corpus = opened_corpus(arguments, tokenizer.eos_token_id)
    encoder.check_token(corpus.largest_token or 0)
    counts, first = survey(corpus, encoder, arguments.sequence_length), encoder.example(next(iter(corpus), ""))
    shown = first.start(_FIRST_TOKENS)
    found = summary(corpus) | {name: getattr(counts, name) for name in ("conversations", "tokens", "trained_tokens")}
    found |= {"too_long": counts.shortened + counts.too_long} if arguments.sequence_length else {}
    found |= {"first": encoder.decode(shown.ids), "first_marked": marked_text(encoder, shown)}
    found["estimated"] |= counts.estimated
    about = "about " * counts.estimated
    lines = [f"{about}{counts.tokens:,} tokens, of which {about}{counts.trained_tokens:,} are scored."]
    lines += [*shortfalls(counts, arguments.sequence_length), "The first, with what is scored in ⟦ ⟧:", ""]
    return found, [*lines, found["first_marked"] + " ..." * (shown != first)]


def _untokenized(arguments: Namespace) -> tuple[dict[str, Any], list[str]]:
    from attractor_data.text.summary import summary

    if given := [name for name in ("train_on", "special_tokens", "sequence_length") if getattr(arguments, name)]:
        raise ValueError(f"--{given[0]} is about tokens. Name a model or a tokenizer with --tokenizer.")
    found = summary(opened_corpus(arguments))
    return found, ["The first:", "", found["first"]]


def _show(arguments: Namespace) -> None:
    found, told = (_tokenized if arguments.tokenizer else _untokenized)(arguments)
    if arguments.json:
        print(as_json(found))
        return
    lines = [f"read     {file}" for file in found["files"]]
    lines += [f"skipped  {each['file']}: {each['reason']}" for each in found["skipped"]]
    about = "about " * found["estimated"]
    kinds = f" ({found['conversations']:,} of them conversations)" if found.get("conversations") else ""
    lines += [
        "",
        f"{about}{found['documents']:,} documents{kinds}, {about}{found['characters']:,} characters. {told[0]}",
    ]
    print("\n".join([*lines, *told[1:]]).lstrip("\n"))
