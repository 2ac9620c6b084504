"""Defines `attractor generate`, which continues a prompt, and `attractor chat`, which holds a conversation.

The model finds each new token by a solve, which iterates until it converges or reaches a cap. Both commands warn if too
few solves converged. With `--shade`, they show how many iterations each token took.
"""

import io
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from attractor_data.terminal import decode_typed_text, unescaped_stdout

from .arguments import Subcommands, add_command, add_language_model, add_seed, at_least, typed_text
from .loading import load_model_and_tokenizer
from .output import warn_if_unconverged

if TYPE_CHECKING:
    from attractor_eval.dialogue import Dialogue
    from attractor_eval.streaming import Piece

_BYTE_ORDER_MARK = "\ufeff"


def add_commands(commands: Subcommands) -> None:
    """Adds `generate` and `chat` to the subcommands of `attractor`."""
    parser = add_command(commands, "generate", _generate, "Continue a prompt.")
    add_language_model(parser)
    parser.add_argument("prompt", type=typed_text, help="Continue this text.")
    _add_sampling(parser, default_length=100)

    parser = add_command(commands, "chat", _chat, "Talk with a model. From a pipe, each line gets a reply of one line.")
    add_language_model(parser)
    parser.add_argument("--system", type=typed_text, metavar="TEXT", help="Begin with this system prompt.")
    _add_sampling(parser, default_length=256)


def _add_sampling(parser: ArgumentParser, default_length: int) -> None:
    """Adds the flags that say how new tokens are chosen and shown. `default_length` appears only in the help."""
    parser.add_argument(
        "--max_new_tokens",
        type=at_least(1),
        metavar="N",
        help=f"Write at most this many tokens. The default is {default_length} if they fit, or 1 for a label.",
    )
    parser.add_argument(
        "--temperature",
        type=at_least(0, float),
        metavar="X",
        help="Sample at this temperature, or greedily at 0. The default is 0.7, or 0 for an answer.",
    )
    add_seed(parser, "the sampling")
    parser.add_argument("--shade", action="store_true", help="Shade each new token by the iterations that it took.")


class _PiecePrinter:
    """Prints each piece of text, which is what one or more new tokens added, as the model writes it.

    Args:
        model: The model that writes.
        shade: Whether a piece is shaded by the iterations that it took.
        on_one_line: Whether a line break is spelt out, so that a reply stays on one line.
    """

    def __init__(self, model: Any, shade: bool, on_one_line: bool = False) -> None:
        from rich.console import Console

        from attractor_eval.model_properties import require_solver

        # A model of another kind has no iterations to shade by, so it is refused.
        if shade:
            require_solver(model)
        self._model = model
        self._shade = shade
        self._on_one_line = on_one_line
        self._console = Console(file=unescaped_stdout())

    def __call__(self, piece: "Piece") -> None:
        """Prints one piece, with no line break after it."""
        from attractor_eval.pictures.shading import shaded_piece

        text = piece.text.replace("\n", "\\n") if self._on_one_line else piece.text
        if not self._shade:
            print(text, end="", flush=True)
            return
        has_color = self._console.color_system is not None and not self._console.no_color
        fewest_iterations = 1
        shaded = shaded_piece(text, piece.iterations, fewest_iterations, self._model.config.solver_max_iter, has_color)
        self._console.print(shaded, end="", soft_wrap=True)


def _generate(arguments: Namespace) -> None:
    """Prints the prompt with its continuation, and on standard error the iterations that it took."""
    from attractor_eval.convergence import counting_solves
    from attractor_eval.sampling import sample

    model, tokenizer = load_model_and_tokenizer(arguments)
    printer = None
    if arguments.shade:
        printer = _PiecePrinter(model, shade=True)
        print(arguments.prompt.rstrip(), end="", flush=True)
    with counting_solves(model) as solves:
        text, iterations = sample(
            model, tokenizer, arguments.prompt, arguments.max_new_tokens, arguments.temperature, arguments.seed, printer
        )

    if arguments.shade:
        print()
    elif unescaped_stdout().isatty():
        print(text)
    else:
        # A file or another program gets the model's text exactly, with any control characters in it.
        print(text, file=unescaped_stdout())
    if iterations:
        print(f"[{len(iterations)} tokens, {fmean(iterations):.1f} solver iterations each]", file=sys.stderr)
    warn_if_unconverged(model, solves.converged_share)


def _chat(arguments: Namespace) -> None:
    """Replies to each line of standard input, until that ends."""
    import torch

    from attractor_eval.convergence import counting_solves
    from attractor_eval.dialogue import Dialogue

    model, tokenizer = load_model_and_tokenizer(arguments)
    _warn_if_not_a_chat_model(arguments.model)
    dialogue = Dialogue(model, tokenizer, arguments.system, arguments.max_new_tokens, arguments.temperature)
    is_interactive = sys.stdin.isatty()
    printer = _PiecePrinter(model, arguments.shade, on_one_line=not is_interactive)
    torch.manual_seed(arguments.seed)
    if isinstance(sys.stdin, io.TextIOWrapper):
        # This leaves the bytes that the locale cannot decode to `decode_typed_text`.
        sys.stdin.reconfigure(errors="surrogateescape")

    lines = _typed_lines() if is_interactive else sys.stdin
    for line in lines:
        with counting_solves(model) as solves:
            try:
                _answer_line(dialogue, line, printer)
            except (ValueError, KeyboardInterrupt) as error:
                # At a terminal, a bad message or Ctrl-C ends only this reply.
                if not is_interactive:
                    raise
                print(error, file=sys.stderr)
        warn_if_unconverged(model, solves.converged_share)


def _warn_if_not_a_chat_model(source: str) -> None:
    """Warns if the model's run trained it on prompts and completions only.

    That run used no chat template. Training notes the kinds of its examples in the results that it saves
    in the folder `source`.
    """
    from attractor_hub.records import RESULTS, read_record

    run_results = read_record(Path(source, RESULTS))
    if run_results.get("completions") and not run_results.get("chats"):
        print("This model was trained on prompts with no chat template. Try `attractor generate`.", file=sys.stderr)


def _typed_lines() -> Iterator[str]:
    """Yields the lines that the user types at a terminal, until Ctrl-D."""
    with suppress(ImportError):
        import readline  # noqa: F401  # Importing it gives `input` line editing and a history.

    print("Type a message. /reset forgets the conversation, and Ctrl-D ends it.", file=sys.stderr)
    with suppress(EOFError):
        while True:
            yield input("> ")
    print()


def _answer_line(dialogue: "Dialogue", line: str, printer: _PiecePrinter) -> None:
    """Prints the reply to one line of input. `/reset` forgets the conversation, and a blank line is ignored."""
    message = decode_typed_text(line).removeprefix(_BYTE_ORDER_MARK).strip()
    if message == "/reset":
        dialogue.history.clear()
    elif message:
        dialogue.reply(message, printer)
        print(flush=True)
