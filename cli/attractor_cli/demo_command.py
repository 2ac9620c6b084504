"""`attractor demo`."""

import os
import shutil
import subprocess
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

from .options import add_command

_SWAPS, _MANY_SWAPS, _GAMES = 24, 1000, 50
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_PROMPTS = ('The "for" statement', "When an exception is")
_BUDGETS: dict[str, dict[str, Any]] = {
    "proposal only": {"solver_max_iter": 0},
    "one pass": {"solver_max_iter": 1},
    "tolerance 1e-2": {"solver_tol": 1e-2},
    "tolerance 1e-4": {"solver_tol": 1e-4},
}


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "demo", _demo, "train two tiny models offline, and show what solving does")
    parser.add_argument("--output_dir", metavar="DIR", default="runs/demo", help="default: runs/demo")


def _demo(arguments: Namespace) -> None:
    text_folder, cups_folder = arguments.output_dir, str(Path(arguments.output_dir, "cups"))
    is_new = not Path(cups_folder).exists()
    with _cups_meanwhile(Path(cups_folder)):  # first, so that both processes do their imports at once
        from attractor_hub.records import RESULTS, read_record
        from attractor_training.loop.hardware import keep_freed_memory
        from attractor_training.recipes.loading import load_recipe
        from attractor_training.train import train

        keep_freed_memory()
        text_scores = train(load_recipe("demo"), text_folder)["validation"]["metrics"]
    meanwhile = read_record(Path(cups_folder, RESULTS)) if is_new else {}
    cups = meanwhile or train(load_recipe("cups", eval_lengths=[_SWAPS]), cups_folder)
    _show_cups(cups_folder, cups["validation"]["counts"]["trained_length"])
    _show_text(text_folder, text_scores["bits_per_byte"])


@contextmanager
def _cups_meanwhile(folder: Path) -> Iterator[None]:
    """Models this small gain little from more threads, so a spare core trains cups. If that fails, nothing is left."""
    import torch

    from attractor_data.files.atomic import atomic_folder

    if folder.exists() or (threads := torch.get_num_threads()) == 1:
        yield
        return
    # Elsewhere at first, because the text model's run does not start in a folder that holds anything else.
    with TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "attractor_training", "cups", "--eval_lengths", str(_SWAPS)]
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([*command, "--output_dir", scratch], env=os.environ | _ONE_THREAD, **quiet)
        try:
            torch.set_num_threads(threads - 1)
            yield
            print("Waiting for the cups model, which trains on another core.", file=sys.stderr)
            process.communicate()
        finally:
            torch.set_num_threads(threads)
            process.kill()
            process.communicate()
        if process.returncode == 0:
            with atomic_folder(folder) as target:
                shutil.copytree(scratch, target, dirs_exist_ok=True)


def _show_cups(folder: str, trained_length: int) -> None:
    from attractor_eval.sampling import sample
    from attractor_eval.sequences import sequence_report
    from attractor_hub.loading import load_language_model
    from attractor_training.tasks.sequence_encoding import SequenceEncoder

    model, tokenizer = load_language_model(folder)
    games = {n: SequenceEncoder(tokenizer).generated("cups", n, _GAMES, "test 0") for n in (_SWAPS, _MANY_SWAPS)}

    def answer(game: Any, **budget: Any) -> str:
        return sample(model, tokenizer, tokenizer.decode(game.tokens), **budget).text.split()[-1]

    def place(game: Any) -> str:
        return tokenizer.decode(game.labels[-1])

    # One guess in five is right by luck, which would show nothing.
    game = next((one for one in games[_SWAPS] if answer(one, solver_max_iter=0) != place(one)), games[_SWAPS][0])
    print(f"\nA ball starts under one of five cups, and {_SWAPS} pairs of cups are swapped. Where does it end?\n")
    print(f"  {tokenizer.decode(game.tokens)}\n")
    for name, budget in {"proposal only": {"solver_max_iter": 0}, "solved": {}}.items():
        said, spent = answer(game, **budget), sequence_report(model, {_SWAPS: [game]}, **budget)["solver_iterations"]
        scores = sequence_report(model, games, _GAMES, **budget)["by_length"]
        shares = ", ".join(f"{scores[swaps]['accuracy']:4.0%} at {swaps:,} swaps" for swaps in games)
        verdict = "right" if said == place(game) else "wrong"
        print(f"{name:<15}{spent:4.1f} passes a token | cup {said}, {verdict} | of {_GAMES} games: {shares}")
    print(f"\nSaved in {folder}: {model.num_parameters():,} parameters, trained on up to {trained_length} swaps.")


def _show_text(folder: str, bits_per_byte: float) -> None:
    from attractor_eval.sampling import sample
    from attractor_hub.loading import load_language_model

    print("\nThe same kind of model also writes text, though not well after one minute.")
    print(f"Saved in {folder}: {bits_per_byte:.2f} bits per byte on held-out text.")
    model, tokenizer = load_language_model(folder)
    for prompt in _PROMPTS:
        print()
        for name, budget in _BUDGETS.items():
            text, iterations = sample(model, tokenizer, prompt, max_new_tokens=32, **budget)
            shortened = textwrap.shorten(text, 110, placeholder="")
            print(f"{name:<15}{fmean(iterations):4.1f} iterations a token | {shortened}")
