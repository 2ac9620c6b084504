"""`attractor demo`, `generate`, `convert` and `push`."""

import sys
import textwrap
from argparse import Namespace
from pathlib import Path
from statistics import fmean
from typing import Any

from .options import add_command, add_language_model, at_least, language_model

_DEMO_PROMPTS = ('The "for" statement', "When an exception is")
_DEMO_BUDGETS: dict[str, dict[str, Any]] = {
    "proposal only": {"solver_max_iter": 0},
    "one pass": {"solver_max_iter": 1},
    "tolerance 1e-2": {"solver_tol": 1e-2},
    "tolerance 1e-4": {"solver_tol": 1e-4},
}


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "demo", _demo, "train a tiny model offline and show what it writes")
    parser.add_argument("--output_dir", metavar="DIR", default="runs/demo", help="default: runs/demo")

    parser = add_command(commands, "generate", _generate, "continue a prompt")
    add_language_model(parser)
    parser.add_argument("prompt")
    parser.add_argument("--max_new_tokens", type=at_least(1), metavar="N", help="default: 100, or what fits")
    parser.add_argument("--temperature", type=at_least(0, float), default=0.7, metavar="T", help="0 is greedy")
    parser.add_argument("--seed", type=at_least(0), default=0)

    parser = add_command(commands, "convert", _convert, "convert a checkpoint from the format of the paper's authors")
    parser.add_argument("source", help="a folder or a Hub repository")
    parser.add_argument("dir", help="a new folder for the converted model")
    parser.add_argument("--tokenizer", metavar="T", help="a tokenizer.json, a folder or a Hub repository")

    parser = add_command(commands, "push", _push, "publish a saved model on the Hub")
    parser.add_argument("dir", help="the folder of a saved model")
    parser.add_argument("repo_id", help="owner/name")
    parser.add_argument("--private", action="store_true", help="create the repository private")
    parser.add_argument("--dry_run", action="store_true", help="list the files, and upload nothing")


def _demo(arguments: Namespace) -> None:
    from attractor_eval.sampling import sample
    from attractor_hub.loading import load_language_model
    from attractor_training.hardware import keep_freed_memory
    from attractor_training.recipe_files import load_recipe
    from attractor_training.train import train

    keep_freed_memory()
    scores = train(load_recipe("demo"), arguments.output_dir)["validation"]["metrics"]
    print(f"\nSaved in {arguments.output_dir}: {scores['bits_per_byte']:.2f} bits per byte on held-out text.")
    model, tokenizer = load_language_model(arguments.output_dir)
    for prompt in _DEMO_PROMPTS:
        print()
        for name, budget in _DEMO_BUDGETS.items():
            text, iterations = sample(model, tokenizer, prompt, max_new_tokens=32, **budget)
            print(
                f"{name:<15}{fmean(iterations):4.1f} iterations a token | {textwrap.shorten(text, 110, placeholder='')}"
            )


def _generate(arguments: Namespace) -> None:
    from attractor_eval.sampling import sample

    model, tokenizer = language_model(arguments)
    text, iterations = sample(
        model, tokenizer, arguments.prompt, arguments.max_new_tokens, arguments.temperature, arguments.seed
    )
    print(text)
    if iterations:
        print(f"[{len(iterations)} tokens, {fmean(iterations):.1f} solver iterations each]", file=sys.stderr)


def _convert(arguments: Namespace) -> None:
    from attractor_hub.convert import convert

    print(f"Saved in {convert(arguments.source, arguments.dir, arguments.tokenizer)}")


def _push(arguments: Namespace) -> None:
    from attractor_hub.push import files_to_publish, push

    if not arguments.dry_run:
        print(f"Published at {push(arguments.dir, arguments.repo_id, arguments.private)}")
        return
    print(f"Would upload to {arguments.repo_id}{' (private)' * arguments.private}:")
    for name, content in sorted(files_to_publish(arguments.dir, arguments.repo_id).items()):
        print(f"{content.stat().st_size if isinstance(content, Path) else len(content):>15,}  {name}")
