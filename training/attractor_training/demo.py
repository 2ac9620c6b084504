"""Trains two tiny models offline, and prints what more iterations do for each. This is `attractor demo`.

One model follows a ball through swapped cups, which it can do only by solving. The other writes text. Where there is a
spare core, a second process trains the first model meanwhile. The training code is imported only after that process has
started, so that both processes do their slow imports at the same time.

The backbone makes a first guess at each output, the *proposal*, which the solver then refines by iterating.
"""

import os
import shutil
import subprocess
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

import torch

from attractor_data.files.atomic import atomic_folder

# The cups model is scored on this many games with as many swaps as it was trained on, and as many with far more.
_GAMES = 50
_SWAPS = 24
_MANY_SWAPS = 1000
# A budget is a set of solver settings. With no iterations, the model decodes the backbone's proposal as it is.
_PROPOSAL_ONLY = {"solver_max_iter": 0}
_CUPS_BUDGETS: dict[str, dict[str, Any]] = {"proposal only": _PROPOSAL_ONLY, "solved": {}}

_PROMPTS = ('The "for" statement', "When an exception is")
_NEW_TOKENS = 32
_SHOWN_CHARACTERS = 110
_TEXT_BUDGETS: dict[str, dict[str, Any]] = {
    "proposal only": _PROPOSAL_ONLY,
    "one iteration": {"solver_max_iter": 1},
    "tolerance 1e-2": {"solver_tol": 1e-2},
    "tolerance 1e-4": {"solver_tol": 1e-4},
}


def run_demo(output_dir: str | Path = "runs/demo") -> None:
    """Trains the two models, or finds them trained, and prints their answers at several solver budgets.

    Args:
        output_dir: The folder of the text model's run. The cups model's run goes into its subfolder `cups`.

    Raises:
        FileExistsError: The folder holds something other than these runs.
    """
    cups_folder = Path(output_dir, "cups")
    cups_is_new = not cups_folder.exists()
    with _training_cups_meanwhile(cups_folder):
        from attractor_hub.records import RESULTS, read_record

        from .loop.hardware import keep_freed_memory
        from .recipes.loading import load_recipe
        from .train import train

        keep_freed_memory()
        text_results = train(load_recipe("demo"), output_dir)

    # The record is empty if the second process did not run or failed.
    cups_results = read_record(cups_folder / RESULTS) if cups_is_new else {}
    if not cups_results:
        cups_results = train(load_recipe("cups", eval_lengths=[_SWAPS]), cups_folder)
    _show_cups(str(cups_folder), cups_results["validation"]["counts"]["trained_length"])
    _show_text(str(output_dir), text_results["validation"]["metrics"]["bits_per_byte"])


@contextmanager
def _training_cups_meanwhile(folder: Path) -> Iterator[None]:
    """Trains the cups model in a second process during the block, if there is a spare core and no run in `folder`.

    Models this small gain little from more threads, so that is the better use of the core. If the process fails, it
    leaves nothing in `folder`.
    """
    threads = torch.get_num_threads()
    if folder.exists() or threads == 1:
        yield
        return

    # The run begins elsewhere, because the text model's run would refuse a folder that holds anything else.
    with TemporaryDirectory() as scratch:
        arguments = ["cups", "--eval_lengths", str(_SWAPS), "--output_dir", scratch]
        process = subprocess.Popen(
            [sys.executable, "-m", "attractor_training", *arguments],
            env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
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
    """Prints one game with the model's answer before and after solving, and its accuracy on many games.

    `folder` holds the cups model, and `trained_length` is the most swaps in a game that it was trained on.
    """
    from attractor_eval.sequences import sequence_report
    from attractor_hub.loading import load_language_model

    from .tasks.sequence_encoding import SequenceEncoder

    model, tokenizer = load_language_model(folder)
    encoder = SequenceEncoder(tokenizer)
    # "test 0" is the seed of the games, and training never uses it.
    games = {swaps: encoder.generated("cups", swaps, _GAMES, "test 0") for swaps in (_SWAPS, _MANY_SWAPS)}
    game = _game_that_needs_solving(model, tokenizer, games[_SWAPS])
    print(f"\nA ball starts under one of five cups, and {_SWAPS} pairs of cups are swapped. Where does it end?\n")
    print(f"  {tokenizer.decode(game.tokens)}\n")

    for label, budget in _CUPS_BUDGETS.items():
        cup = _predicted_cup(model, tokenizer, game, budget)
        verdict = "right" if cup == tokenizer.decode(game.labels[-1]) else "wrong"
        iterations = sequence_report(model, {_SWAPS: [game]}, **budget)["solver_iterations"]
        scores = sequence_report(model, games, batch_size=_GAMES, **budget)["by_length"]
        accuracies = ", ".join(f"{scores[swaps]['accuracy']:4.0%} at {swaps:,} swaps" for swaps in games)
        print(
            f"{label:<15}{iterations:4.1f} iterations a token | cup {cup}, {verdict} | of {_GAMES} games: {accuracies}"
        )
    print(f"\nSaved in {folder}: {model.num_parameters():,} parameters, trained on up to {trained_length} swaps.")


def _game_that_needs_solving(model: Any, tokenizer: Any, games: list[Any]) -> Any:
    """Returns the first game that the proposal gets wrong. One guess in five is right by luck, and shows nothing."""
    for game in games:
        if _predicted_cup(model, tokenizer, game, _PROPOSAL_ONLY) != tokenizer.decode(game.labels[-1]):
            return game
    return games[0]


def _predicted_cup(model: Any, tokenizer: Any, game: Any, budget: dict[str, Any]) -> str:
    """Returns the cup that the model names at the end of a game, with these settings of its solver."""
    from attractor_eval.sampling import sample

    return sample(model, tokenizer, tokenizer.decode(game.tokens), **budget).text.split()[-1]


def _show_text(folder: str, bits_per_byte: float) -> None:
    """Prints how the text model continues two prompts at each solver budget."""
    from attractor_eval.sampling import sample
    from attractor_hub.loading import load_language_model

    print("\nThe same kind of model also writes text, though not well after one minute.")
    print(f"Saved in {folder}: {bits_per_byte:.2f} bits per byte on held-out text.")
    model, tokenizer = load_language_model(folder)
    for prompt in _PROMPTS:
        print()
        for label, budget in _TEXT_BUDGETS.items():
            text, iterations = sample(model, tokenizer, prompt, max_new_tokens=_NEW_TOKENS, **budget)
            one_line = textwrap.shorten(text, _SHOWN_CHARACTERS, placeholder="")
            print(f"{label:<15}{fmean(iterations):4.1f} iterations a token | {one_line}")
