"""Runs any study: it tunes each system, trains it with every seed, has the runs scored, and writes the report.

A system is one of the things that a study compares: a recipe, with rules for its tuning and its training FLOPs. A
recipe holds the fields of a training run. Tuning tries a few settings, which are small changes such as a lower learning
rate, and chooses one. A row holds a system's scores for every seed, and a comparison is a named group of systems.

The runner keeps no state of its own between calls. Every run is an ordinary training run in a folder of its own, and
training resumes or does nothing if that folder is in use already. So calling `run_study` again continues a study that
was stopped.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from attractor_data.files.hub_names import public_name
from attractor_eval.pictures.figures import check_plot_path
from attractor_eval.processes import is_main_process

from ..accelerator import mixed_precision
from ..recipes.loading import load_recipe
from ..recipes.plan import describe, token_flops
from ..recipes.schema import BudgetRecipe, Recipe, TextRecipe
from ..tasks.feeds import row_length
from ..tasks.text import model_config
from ..train import train
from .catalog import STUDIES
from .report import write_report
from .study import Request, Results, Row, Rows, Run, Scores, Study, System
from .tuning import Choice, Setting

logger = logging.getLogger(__name__)

# A plan is the text that `--dry_run` prints. The lines that begin with these words do not depend on the run's length.
_PLAN_LINES_WITHOUT_LENGTH = ("parameters", "batch", "lengths")


def run_study(
    name: str,
    output_dir: str | Path,
    sizes: Sequence[str] = ("tiny",),
    seeds: Sequence[int] = (1, 2, 3),
    test_data: Sequence[str] = (),
    overrides: dict[str, Any] | None = None,
) -> str:
    """Trains and scores every run of a study, or continues where an earlier call stopped.

    Args:
        name: The name of the study, which is a key of `STUDIES`.
        output_dir: The folder for the runs, and for the report as Markdown, JSON and a plot.
        sizes: The sizes to run, from those that the study has.
        seeds: The seeds to train each system with. The first one is also used for tuning.
        test_data: The sources to score every run on: puzzles for `grids`, or files of questions for
            `worked-examples` and `liars`.
        overrides: The fields to set in every recipe.

    Returns:
        The report as Markdown in the main process, and an empty string in the others.

    Raises:
        ValueError: If the request would stop any of the runs. Nothing has been trained then.
        FloatingPointError: If a run diverged whose FLOPs the study needs for the other systems. Any other run that
            diverges is reported as such.
    """
    output_dir = Path(output_dir)
    seeds = list(dict.fromkeys(seeds))
    for seed in seeds:
        load_recipe("tiny", seed=seed)  # Loading a recipe refuses a seed that is out of range.
    study = _build_study(name, sizes, test_data, overrides or {})
    # Planning a run raises for what would stop it, which is better found now than after hours of other runs.
    _describe_systems(study)
    check_plot_path(output_dir / f"{study.report_name}.png")

    results = _Runner(study, output_dir, seeds).run_all_systems()
    results = study.with_untrained_rows(results, output_dir)
    if not is_main_process():
        return ""
    return write_report(study, results, output_dir)


def describe_study(name: str, sizes: Sequence[str], overrides: dict[str, Any], test_data: Sequence[str] = ()) -> str:
    """Says what one run of each system would take, without training anything. `--dry_run` prints this text.

    Args:
        name: The name of the study, which is a key of `STUDIES`.
        sizes: The sizes to describe, from those that the study has.
        overrides: The fields to set in every recipe.
        test_data: The sources that the runs would be scored on. They are checked.

    Returns:
        One paragraph for each system.

    Raises:
        ValueError: If the request would stop any of the runs.
    """
    return _describe_systems(_build_study(name, sizes, test_data, overrides))


def _build_study(name: str, sizes: Sequence[str], test_data: Sequence[str], overrides: dict[str, Any]) -> Study:
    """Checks the names in a request, and builds the study that it asks for."""
    if name not in STUDIES:
        raise ValueError(f"Unknown study {name!r}. Choose from {', '.join(STUDIES)}.")
    entry = STUDIES[name]
    for size in sizes:
        if size not in entry.sizes:
            raise ValueError(f"The {name} study has no size {size!r}. Choose from {', '.join(entry.sizes)}.")
    column_names = {public_name(source) for source in test_data}
    if len(column_names) < len(test_data):
        raise ValueError("Two sources of --test_data have the same name, so they would share a column. Rename one.")
    distinct_sizes = list(dict.fromkeys(sizes))
    return entry.build(Request(name, distinct_sizes, test_data, overrides))


def _describe_systems(study: Study) -> str:
    """Returns a heading and the plan of one run for every system of a study."""
    paragraphs = []
    for comparison, systems in study.comparisons.items():
        for system in systems:
            heading = f"{system.label} ({system.folder_name})"
            if comparison:
                heading = f"{comparison}: {heading}"
            if system.tuning.describe():
                heading = f"{heading}, {system.tuning.describe()}"
            paragraphs.append(f"{heading}\n{_describe_run(system)}")
    return "\n\n".join(paragraphs)


def _describe_run(system: System) -> str:
    """Returns the plan of one run, without the figures that depend on FLOPs that are not known yet.

    A system with a `flops_match` trains until it has spent the FLOPs of another system, its reference. So its length is
    known only when the reference has been trained.
    """
    num_processes = int(os.environ.get("WORLD_SIZE", 1))
    plan = describe(system.recipe, num_processes, mixed_precision(system.recipe))
    flops_match = system.flops_match
    if flops_match is None:
        return plan
    lines = [line for line in plan.splitlines() if line.startswith(_PLAN_LINES_WITHOUT_LENGTH)]
    times = "" if flops_match.multiple == 1 else f"{flops_match.multiple} times "
    lines.insert(1, f"run           {times}as many FLOPs as {flops_match.reference}")
    return "\n".join(lines)


class _Runner:
    """The runner goes through a study's systems in order, since one may need the FLOPs or setting of an earlier one."""

    def __init__(self, study: Study, output_dir: Path, seeds: Sequence[int]) -> None:
        self.study = study
        self.output_dir = output_dir
        self.seeds = seeds
        # These are kept by comparison and label, because a later system may take over an earlier one's setting.
        self.choices: dict[tuple[str, str], Choice] = {}

    def run_all_systems(self) -> Results:
        """Returns the row of every system, by comparison and label."""
        results: Results = {}
        for comparison, systems in self.study.comparisons.items():
            rows: Rows = {}
            for system in systems:
                row = self._run_system(system, rows)
                rows[system.label] = row
                self.choices[comparison, system.label] = row.choice
            results[comparison] = rows
        return results

    def _run_system(self, system: System, earlier_rows: Rows) -> Row:
        """Tunes a system on the first seed, and then trains and scores it with every seed.

        The trial that wins has the same folder as the first seed's run, so it is not trained a second time.
        """
        recipes = self._recipes_by_seed(system, earlier_rows)

        def trial(setting: Setting) -> dict[str, float] | None:
            return _train(self._run_with(setting, system, recipes[self.seeds[0]]))

        choice = system.tuning.choose(trial, self.choices)
        scores_by_seed: dict[int, Scores | None] = {}
        for seed, recipe in recipes.items():
            run = self._run_with(choice.setting, system, recipe)
            has_diverged = _train(run) is None
            scores_by_seed[seed] = None if has_diverged else self.study.score(run)
        return Row(system.label, scores_by_seed, choice)

    def _recipes_by_seed(self, system: System, earlier_rows: Rows) -> dict[int, Recipe]:
        """Returns the system's recipe for each of its seeds, with the run's length set by its `flops_match`.

        A `flops_match` gives the system the training FLOPs of a reference system in `earlier_rows`. If the reference's
        run diverged, the seed is left out, or `FloatingPointError` is raised if the match is required.
        """
        seeds = self.seeds[:1] if system.first_seed_only else self.seeds
        recipes = {seed: replace(system.recipe, seed=seed) for seed in seeds}
        flops_match = system.flops_match
        if flops_match is None:
            return recipes

        matched_recipes = {}
        for seed, recipe in recipes.items():
            reference_seed = seeds[0] if flops_match.from_first_seed else seed
            reference_scores = earlier_rows[flops_match.reference].runs[reference_seed]
            if reference_scores is not None:
                matched_recipes[seed] = _with_flops_of(reference_scores, recipe, flops_match.multiple)
            elif flops_match.is_required:
                raise FloatingPointError(
                    f"{flops_match.reference} diverged with seed {reference_seed}, so there are no FLOPs for "
                    f"{system.folder_name} to match. Run the study with other --seeds or other flags."
                )
        return matched_recipes

    def _run_with(self, setting: Setting, system: System, recipe: Recipe) -> Run:
        """Returns the run that trains one seed's recipe with a setting."""
        system_folder = self.output_dir / f"{system.folder_name}{setting.folder_suffix()}"
        return Run(setting.apply(recipe), system_folder / f"seed-{recipe.seed}")


def _with_flops_of(reference_scores: Scores, recipe: Recipe, multiple: int) -> Recipe:
    """Returns a copy of a recipe that trains until it has spent a multiple of a reference run's FLOPs."""
    flops = multiple * reference_scores["flops"]
    if isinstance(recipe, BudgetRecipe):
        return replace(recipe, max_steps=None, train_flops=float(flops))

    # A recipe for text has no budget of FLOPs. The models that are matched on text have a fixed depth, so all of their
    # steps cost the same, and the budget can be turned into a number of steps.
    assert isinstance(recipe, TextRecipe)
    config = model_config(recipe)
    config.vocab_size = reference_scores["vocab_size"]  # The trained tokenizer decides it, and both runs have the same.
    step_flops = recipe.batch_tokens * token_flops(recipe, config, row_length(recipe, config))
    steps = max(1, round(flops / step_flops))
    if recipe.num_train_epochs:
        # Epochs would overrule `max_steps`. The reference read the same data for the recipe's number of epochs.
        epochs = recipe.num_train_epochs * steps / reference_scores["steps"]
        return replace(recipe, num_train_epochs=epochs)
    return replace(recipe, max_steps=steps)


def _train(run: Run) -> dict[str, float] | None:
    """Trains a run to its end and returns its validation metrics, or None if it diverges, which is a result too."""
    logger.info("Run %s", run.folder)
    try:
        results = train(run.recipe, run.folder)
    except FloatingPointError as error:
        logger.warning("%s diverged. %s", run.folder, error)
        return None
    return results["validation"]["metrics"]
