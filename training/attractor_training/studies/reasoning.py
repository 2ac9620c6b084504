"""The study of depth: every system is tuned alike on each generated task, and tested far past its training lengths."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.json_files import json_lines
from attractor_eval.pictures.figures import check_plot_path
from attractor_eval.processes import from_all_processes, is_main_process
from attractor_eval.sequences import sequence_report
from attractor_hub.loading import load_language_model
from attractor_hub.records import RESULTS, read_record, write_record

from ..loop.run_folder import METRICS
from ..recipes.loading import load_recipe, resolved
from ..recipes.plan import describe
from ..recipes.schema import Recipe
from ..tasks.sequence_encoding import SequenceEncoder
from ..train import accelerator_for, mixed_precision, train
from .designs import OURS, REASONING_TASKS, Variant, check_overrides, reasoning_systems
from .measure import MEASUREMENTS
from .reasoning_report import write_reasoning_report

logger = logging.getLogger(__name__)

TUNING_LENGTHS = (4, 8, 16, 24, 48)
TEST_LENGTHS = (4, 8, 16, 24, 48, 96, 192, 1000)
CAPS, LENGTH_FOR_CAPS = (0, 1, 2, 4, 8, 16, 32, 64), 48
_TEST_SEQUENCES, _MOST_TEST_STEPS = 200, 100_000
_SET_HERE = ("data", "sliding_window", "learning_rate", "muon_learning_rate", "eval_lengths", "train_flops")
_FIRST_RATE, _SECOND_RATE = 0.01, 0.004


class Setting(NamedTuple):
    """What tuning chooses."""

    window: int | None
    rate: float

    def __str__(self) -> str:
        return f"{f'window {self.window}' if self.window else 'full attention'}, rate {self.rate:g}"


class System(NamedTuple):
    task: str
    variant: Variant
    overrides: dict[str, Any]

    def recipe(self, setting: Setting, seed: int, flops: float | None) -> Recipe:
        fields = self.overrides | self.variant.fields | {"seed": seed, "eval_lengths": TUNING_LENGTHS}
        fields |= {"sliding_window": setting.window, "learning_rate": setting.rate, "muon_learning_rate": setting.rate}
        return load_recipe(self.variant.recipe, **fields | ({"train_flops": flops, "max_steps": None} if flops else {}))

    def folder(self, output_dir: Path, setting: Setting, seed: int) -> Path:
        fields = self.variant.fields | setting._asdict()
        return output_dir / ",".join([self.variant.recipe, *(f"{k}={v}" for k, v in fields.items())]) / f"seed-{seed}"

    @property
    def usual(self) -> Setting:
        return Setting(resolved(load_recipe(self.task))["sliding_window"], _FIRST_RATE)


def _systems(sizes: Sequence[str], overrides: dict[str, Any]) -> Iterator[System]:
    for task in (task for task in REASONING_TASKS if task in sizes or "tiny" in sizes):
        for variant in reasoning_systems(task):
            check_overrides(overrides, *_SET_HERE, *variant.fields)
            yield System(task, variant, overrides)


def describe_reasoning(sizes: Sequence[str], overrides: dict[str, Any]) -> str:
    """Raises for anything that would stop a later run."""
    plans = []
    for system in _systems(sizes, overrides):
        recipe = system.recipe(system.usual, 0, None)
        plan = describe(recipe, int(os.environ.get("WORLD_SIZE", 1)), mixed_precision(recipe)).splitlines()
        if system.variant.flops_of:
            plan[1] = f"run           as many FLOPs as {system.variant.flops_of}"
        plans.append("\n".join([f"{system.task}: {system.variant.label}, in 3 settings", *plan]))
    return "\n\n".join(plans)


def run_reasoning(output_dir: Path, sizes: Sequence[str], seeds: Sequence[int], overrides: dict[str, Any]) -> str:
    """The first seed tunes. Returns the tables, which it also writes beside a plot and a JSON file."""
    describe_reasoning(sizes, overrides)
    stem = output_dir / "-".join(["reasoning", *dict.fromkeys(sizes)])
    check_plot_path(f"{stem}.png")
    results: dict[str, dict[str, Any]] = {}
    for system in _systems(sizes, overrides):
        rows = results.setdefault(system.task, {})
        ours = rows[OURS]["runs"] if system.variant.flops_of else {}
        if system.variant.flops_of and not all(ours.values()):
            raise FloatingPointError(f"{OURS} diverged on {system.task}, so there are no FLOPs to match.")
        budgets = {seed: ours[seed]["flops"] if ours else None for seed in seeds}
        tried = _tune(system, output_dir, seeds[0], budgets[seeds[0]])
        best = max(tried, key=tried.__getitem__)
        rows[system.variant.label] = {
            "setting": str(best),
            "tuning": {str(setting): score for setting, score in tried.items()},
            "runs": {seed: _tested(system, output_dir, best, seed, budgets[seed]) for seed in seeds},
        }
    return write_reasoning_report(stem, results) if is_main_process() else ""


def _trained(system: System, output_dir: Path, setting: Setting, seed: int, flops: float | None) -> float | None:
    """The validation accuracy, or None if training diverges: that is a result too."""
    logger.info("%s: %s, %s, seed %d", system.task, system.variant.label, setting, seed)
    try:
        results = train(system.recipe(setting, seed, flops), system.folder(output_dir, setting, seed))
    except FloatingPointError as error:
        logger.warning("It diverged. %s", error)
        return None
    return results["validation"]["metrics"]["accuracy"]


def _tune(system: System, output_dir: Path, seed: int, flops: float | None) -> dict[Setting, float]:
    """A window against full attention, and then the better of them at a lower rate."""

    def score(setting: Setting) -> float:
        return _trained(system, output_dir, setting, seed, flops) or 0.0

    tried = {setting: score(setting) for setting in (system.usual, system.usual._replace(window=None))}
    better = max(tried, key=tried.__getitem__)
    slower = better._replace(rate=_SECOND_RATE)
    return tried | {slower: score(slower)}


def _tested(system: System, output_dir: Path, setting: Setting, seed: int, flops: float | None) -> Any:
    if _trained(system, output_dir, setting, seed, flops) is None:
        return None
    folder = system.folder(output_dir, setting, seed)
    if not from_all_processes((folder / MEASUREMENTS).is_file())[0]:
        with accelerator_for(system.recipe(setting, seed, flops), folder) as accelerator:
            measured = _test(folder, system.task, accelerator.device)
        if is_main_process():
            write_record(folder / MEASUREMENTS, **measured)
    return from_all_processes(_summary(folder) if is_main_process() else {})[0]


def _summary(folder: Path) -> dict[str, Any]:
    results, last_step = read_record(folder / RESULTS), [row for _, row in json_lines(folder / METRICS)][-1]
    costs = {"flops": last_step["flops"], "trained_length": last_step["length"]}
    return results["totals"] | costs | read_record(folder / MEASUREMENTS)


def _test(folder: Path, task: str, device: Any) -> dict[str, Any]:
    model, tokenizer = load_language_model(str(folder), device)
    encoder = SequenceEncoder(tokenizer)

    def scores(length: int, **solver: int) -> dict[str, Any]:
        sequences = encoder.generated(task, length, min(_TEST_SEQUENCES, _MOST_TEST_STEPS // length), "test 0")
        return sequence_report(model, {length: sequences}, _TEST_SEQUENCES, **solver)["by_length"][length]

    measured: dict[str, Any] = {"by_length": {length: scores(length) for length in TEST_LENGTHS}}
    if getattr(model.config, "num_attractor_layers", 0):
        measured["by_cap"] = {cap: scores(LENGTH_FOR_CAPS, solver_max_iter=cap, solver_block_size=0) for cap in CAPS}
        measured["by_cap_in_blocks"] = {cap: scores(LENGTH_FOR_CAPS, solver_max_iter=cap) for cap in CAPS}
    elif model.config.num_core_layers:
        measured["by_cap"] = {}
        for model.config.num_loops in filter(None, CAPS):
            measured["by_cap"][model.config.num_loops] = scores(LENGTH_FOR_CAPS)
    return measured | {"length_for_caps": LENGTH_FOR_CAPS}
