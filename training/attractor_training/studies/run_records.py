"""Reads what training recorded about a finished run, and keeps a study's own measurements in the run's folder.

Keeping the measurements lets a study that was stopped continue without measuring its finished runs again.

A study trains several models and compares them. A run is one of those trainings, with its settings (`recipe`) and its
output folder. `on_main_process` calls a function in the main process alone, and gives its result to all processes.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from accelerate import Accelerator

from attractor_data.files.json_files import json_lines
from attractor_eval.processes import is_main_process, on_main_process
from attractor_hub.records import RESULTS, read_record, write_record

from ..accelerator import open_accelerator
from ..loop.run_folder import METRICS
from .study import Run, Scores

MEASUREMENTS = "measurements.json"


def logged_steps(folder: Path) -> list[dict[str, Any]]:
    """Returns the metrics that the run in `folder` logged, with one dictionary for each training step."""
    return [metrics for _, metrics in json_lines(folder / METRICS)]


def training_costs(folder: Path) -> Scores:
    """Returns the parameters, the steps, the tokens or puzzles, and the training FLOPs of the run in `folder`."""
    totals = read_record(folder / RESULTS)["totals"]
    last_step = logged_steps(folder)[-1]
    return totals | {"flops": last_step["flops"]}


def measure_once(run: Run, measure: Callable[[Accelerator], Scores], needed: Iterable[str] = ()) -> Scores:
    """Measures a run, unless its folder holds the measurements already. Every process must call this function.

    Args:
        run: A finished run.
        measure: A function that makes the measurements, with an accelerator that is set up as in training.
        needed: The names of tests that the saved `accuracy` must have. If it lacks one, the run is measured again.

    Returns:
        The measurements as they are saved in JSON, where every key is a string.
    """
    path = run.folder / MEASUREMENTS
    saved = on_main_process(lambda: read_record(path))
    if not saved or any(name not in saved["accuracy"] for name in needed):
        with open_accelerator(run.recipe, run.folder) as accelerator:
            measurements = measure(accelerator)
        if is_main_process():
            write_record(path, **measurements)
    return on_main_process(lambda: read_record(path))
