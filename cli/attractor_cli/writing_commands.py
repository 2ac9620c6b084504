"""`attractor generate` and `chat`."""

import io
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any

from attractor_data.terminal import decode_typed_text, unescaped_stdout

from .options import add_command, add_language_model, at_least, language_model, typed_text, warn_if_unconverged


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "generate", _generate, "continue a prompt")
    add_language_model(parser)
    parser.add_argument("prompt", type=typed_text)
    _add_sampling(parser, usual_length=100)

    parser = add_command(commands, "chat", _chat, "talk with a model; from a pipe, one message and one reply a line")
    add_language_model(parser)
    parser.add_argument("--system", type=typed_text, metavar="TEXT", help="a system prompt")
    _add_sampling(parser, usual_length=256)


def _add_sampling(parser: ArgumentParser, usual_length: int) -> None:
    length = f"default: {usual_length}, what fits, or one label"
    parser.add_argument("--max_new_tokens", type=at_least(1), metavar="N", help=length)
    parser.add_argument(
        "--temperature", type=at_least(0, float), metavar="T", help="0 is greedy (default: 0.7, or 0 for an answer)"
    )
    parser.add_argument("--seed", type=at_least(0), default=0)
    parser.add_argument("--shade", action="store_true", help="shade each new token by the passes that it took")


def _printer(model: Any, shaded: bool, in_one_line: bool = False) -> Callable[[Any], None]:
    from rich.console import Console

    from attractor_eval.perplexity import require_solver
    from attractor_eval.pictures.shading import shaded_piece

    if shaded:
        require_solver(model)
    console = Console(file=unescaped_stdout())
    has_color = console.color_system is not None and not console.no_color

    def show(piece: Any) -> None:
        text = piece.text.replace("\n", "\\n") if in_one_line else piece.text
        if shaded:
            console.print(
                shaded_piece(text, piece.iterations, 1, model.config.solver_max_iter, has_color), end="", soft_wrap=True
            )
        else:
            print(text, end="", flush=True)

    return show


def _generate(arguments: Namespace) -> None:
    from attractor_eval.convergence import counting_solves
    from attractor_eval.sampling import sample

    model, tokenizer = language_model(arguments)
    show = _printer(model, shaded=True) if arguments.shade else None
    if show:
        print(arguments.prompt.rstrip(), end="", flush=True)
    options = (arguments.max_new_tokens, arguments.temperature, arguments.seed, show)
    with counting_solves(model) as count:
        text, iterations = sample(model, tokenizer, arguments.prompt, *options)
    if show:
        print()
    elif unescaped_stdout().isatty():
        print(text)
    else:
        print(text, file=unescaped_stdout())  # a file or another program gets the model's text as it is
    if iterations:
        print(f"[{len(iterations)} tokens, {fmean(iterations):.1f} solver iterations each]", file=sys.stderr)
    warn_if_unconverged(model, count.converged_share)


def _typed() -> Iterator[str]:
    with suppress(ImportError):
        import readline  # noqa: F401  # gives `input` editing and a history

    print("Type a message. /reset forgets the conversation, and Ctrl-D ends it.", file=sys.stderr)
    with suppress(EOFError):
        while True:
            yield input("> ")
    print()


def _chat(arguments: Namespace) -> None:
    import torch

    from attractor_eval.convergence import counting_solves
    from attractor_eval.dialogue import Dialogue
    from attractor_hub.records import RESULTS, read_record

    model, tokenizer = language_model(arguments)
    trained = read_record(Path(arguments.model, RESULTS))
    if trained.get("completions") and not trained.get("chats"):
        print("This model was trained on prompts with no chat template. Try `attractor generate`.", file=sys.stderr)
    dialogue = Dialogue(model, tokenizer, arguments.system, arguments.max_new_tokens, arguments.temperature)
    is_typed = sys.stdin.isatty()
    show = _printer(model, arguments.shade, in_one_line=not is_typed)
    torch.manual_seed(arguments.seed)
    if isinstance(sys.stdin, io.TextIOWrapper):
        sys.stdin.reconfigure(errors="surrogateescape")  # leaves undecodable bytes to `decode_typed_text`
    for line in _typed() if is_typed else sys.stdin:
        with counting_solves(model) as count:
            try:
                message = decode_typed_text(line).removeprefix("\ufeff").strip()
                if message == "/reset":
                    dialogue.history.clear()
                elif message:
                    dialogue.reply(message, show)
                    print(flush=True)
            except (ValueError, KeyboardInterrupt) as error:  # at a terminal, neither ends the conversation
                if not is_typed:
                    raise
                print(error, file=sys.stderr)
        warn_if_unconverged(model, count.converged_share)
