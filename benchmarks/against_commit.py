"""Compares the model code in this checkout with that of an earlier commit, in decoding and in a training step.

    python benchmarks/against_commit.py COMMIT

Both versions run in one process with the same weights and inputs, and take turns. Every figure is this checkout's
divided by the earlier commit's, so a ratio above 1 means that the code has become slower.

A round times each version once. An operator is one call of a torch kernel, so their count measures overhead without the
noise of a clock. The models have random weights, and solve for at most six iterations.
"""

import io
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch

from harness import Timer, benchmark_parser, format_ratio, prepare_process, take_turns, timer_for
from random_models import SIX_ITERATIONS, attractor_model
from workloads import count_decoding_operators, decoding_timer, forward_and_backward

REPOSITORY = Path(__file__).parent.parent
PACKAGE = "modeling_attractor"
EARLIER_PACKAGE = "earlier_attractor"
# With 0 the solver makes every iteration. A tolerance adds the cost of testing for convergence, so both are measured.
TOLERANCES = (0.0, 3e-4)
# A round of decoding is much shorter than a training step, so decoding gets this many times the rounds.
DECODING_ROUNDS_MULTIPLE = 4


class Workload(NamedTuple):
    """A workload says how much a model of one size decodes and trains on in a round.

    Attributes:
        prompt_length: The number of tokens in the cache before decoding.
        num_decoded_tokens: The number of tokens to decode.
        batch_shape: The rows and the length of a training batch.
    """

    prompt_length: int
    num_decoded_tokens: int
    batch_shape: tuple[int, int]


# Each key is a preset, which is the name of a built-in configuration of the model.
WORKLOADS = {"tiny": Workload(64, 4, (32, 128)), "140m": Workload(512, 1, (1, 512))}


class Models(NamedTuple):
    """This pair holds the same model twice.

    Attributes:
        current: The model as this checkout's code runs it.
        earlier: The model as the earlier commit's code runs it.
    """

    current: Any
    earlier: Any


def import_earlier_package(commit: str, folder: Path) -> ModuleType:
    """Imports the model package of a commit under another name, so that it can live beside the current one.

    The package is imported whole, with its `__init__`, because some commits install their fast paths there.

    Args:
        commit: The name of the commit.
        folder: An empty folder, which must exist for as long as the package is used.

    Returns:
        The package.

    Raises:
        subprocess.CalledProcessError: If git does not know the commit.
    """
    command = ["git", "archive", f"--prefix={EARLIER_PACKAGE}/", f"{commit}:{PACKAGE}"]
    archive = subprocess.run(command, cwd=REPOSITORY, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")

    # Wherever the earlier code imports itself by its full name, it would otherwise get the current code.
    for file in folder.rglob("*.py"):
        source = file.read_text(encoding="utf-8")
        file.write_text(re.sub(rf"\b{PACKAGE}\b", EARLIER_PACKAGE, source), encoding="utf-8")
    sys.path.append(str(folder))
    return import_module(EARLIER_PACKAGE)


def build_models(earlier_package: ModuleType, preset: str, device: torch.device) -> Models:
    """Builds a model with the current code, and loads its weights into a model of the earlier code.

    Args:
        earlier_package: The model package of the earlier commit.
        preset: The name of the configuration.
        device: The device to put both models on.

    Returns:
        The two models, in evaluation mode.
    """
    current = attractor_model(device, preset)
    config = earlier_package.AttractorConfig.from_preset(preset, **SIX_ITERATIONS)
    earlier = earlier_package.AttractorForCausalLM.from_pretrained(None, config=config, state_dict=current.state_dict())
    return Models(current, earlier.to(device))


def print_time_ratio(title: str, models: Models, make_timer: Callable[[Any], Timer], repeats: int) -> None:
    """Times the same work on both models, and prints the ratio.

    Args:
        title: The words that the line begins with.
        models: The two models.
        make_timer: A function that makes the timer of a model.
        repeats: The number of rounds.
    """
    timers = {}
    for name, model in models._asdict().items():
        torch.manual_seed(0)  # Both timers must draw the same inputs, or a tolerance could stop one solve sooner.
        timers[name] = make_timer(model)
    seconds = take_turns(timers, repeats)
    print(f"{title}, {repeats} rounds: {format_ratio(seconds['current'], seconds['earlier'])}", flush=True)


def compare(title: str, models: Models, workload: Workload, solver_tol: float, repeats: int) -> None:
    """Prints the two models' operators for a decoded token, and the ratios of their times to decode and to train.

    Args:
        title: The words that each line begins with.
        models: The two models.
        workload: How much they decode and train on.
        solver_tol: The solver's tolerance.
        repeats: The number of rounds of the training step. Decoding gets `DECODING_ROUNDS_MULTIPLE` times as many.
    """
    operator_counts = []
    for model in models:
        model.eval()
        torch.manual_seed(0)
        operator_counts.append(count_decoding_operators(model, solver_tol=solver_tol).total())
    print(f"{title}, operators: {operator_counts[0]} ÷ {operator_counts[1]}")

    def make_decoding_timer(model: Any) -> Timer:
        """Makes a timer of the seconds that the model takes to decode a token, in a batch of one row."""
        return decoding_timer(model, 1, workload.prompt_length, workload.num_decoded_tokens, solver_tol=solver_tol)

    # The last turn of this loop restores all threads for the training step.
    for num_threads in sorted({1, torch.get_num_threads()}):
        torch.set_num_threads(num_threads)
        rounds = DECODING_ROUNDS_MULTIPLE * repeats
        print_time_ratio(f"{title}, decoding on {num_threads} thread(s)", models, make_decoding_timer, rounds)

    def make_step_timer(model: Any) -> Timer:
        """Makes a timer of the model's forward and backward pass on random tokens."""
        tokens = torch.randint(model.config.vocab_size, workload.batch_shape, device=model.device)
        step = partial(forward_and_backward, model, tokens, bfloat16=False, skip_logits=True, solver_tol=solver_tol)
        return timer_for(step, model.device)

    print_time_ratio(f"{title}, training step", models, make_step_timer, repeats)


def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__, repeats=15)
    parser.add_argument("commit", help="the commit to compare with")
    parser.add_argument(
        "--presets", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), help="the sizes to measure (default: all)"
    )
    arguments = parser.parse_args()
    prepare_process()

    with tempfile.TemporaryDirectory() as folder:
        try:
            earlier_package = import_earlier_package(arguments.commit, Path(folder))
        except subprocess.CalledProcessError:
            parser.error(f"git could not read {PACKAGE}/ at {arguments.commit}. Name a commit of this repository.")
        for preset in arguments.presets:
            models = build_models(earlier_package, preset, arguments.device)
            for solver_tol in TOLERANCES:
                title = f"{preset}, solver_tol={solver_tol:g}"
                compare(title, models, WORKLOADS[preset], solver_tol, arguments.repeats)


if __name__ == "__main__":
    main()
