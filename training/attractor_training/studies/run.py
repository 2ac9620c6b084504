"""Trains every run of a study, or goes on where it stopped."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.names import public_name
from attractor_data.puzzles.sources import open_records
from attractor_eval.pictures.figures import check_plot_path
from attractor_eval.processes import is_main_process

from ..recipes.loading import UNUSED_WHEN, load_recipe, resolved
from ..recipes.plan import describe, token_flops
from ..recipes.schema import GridRecipe, Recipe, TextRecipe
from ..tasks.feeds import batch_shape
from ..tasks.puzzle_data import GENERATED
from ..tasks.puzzles import grid_config
from ..tasks.text import model_config
from ..train import mixed_precision
from .designs import STUDIES, Variant, check_overrides
from .liars import describe_liars, run_liars
from .measure import measure, score_puzzles
from .reasoning import describe_reasoning, run_reasoning
from .report import write_report
from .tuning import best_scale, scaled, validation_scores

logger = logging.getLogger(__name__)


class Row(NamedTuple):
    label: str
    plan: str
    folder: str  # named after what is trained, so that studies share their runs
    recipe: Recipe
    flops_of: str | None
    backbone_of: str | None
    rate_scales: tuple[float, ...]


def _check_names(name: str, sizes: Sequence[str], test_data: Sequence[str]) -> None:
    if name not in STUDIES:
        raise ValueError(f"Unknown study {name!r}. Choose from {', '.join(STUDIES)}.")
    design = STUDIES[name]
    if unknown := [size for size in sizes if size not in design.sizes]:
        raise ValueError(f"The {name} study has no size {unknown[0]!r}. Choose from {', '.join(design.sizes)}.")
    if name == "reasoning" and test_data:
        raise ValueError("--test_data is for puzzles, and this study generates its own. Leave it out.")
    if len({public_name(source) for source in test_data}) < len(test_data):
        raise ValueError("Two of --test_data have the same name, which would be one column. Rename one.")


def _rows(name: str, sizes: Sequence[str], overrides: dict[str, Any]) -> list[Row]:
    """Raises for anything that would stop a later run, so that it is found before the first."""
    design = STUDIES[name]
    prefix = "{}: " if len(set(sizes)) > 1 else ""
    return [_row(v, prefix.format(size), overrides) for size in dict.fromkeys(sizes) for v in design.variants(size)]


def _row(variant: Variant, prefix: str, overrides: dict[str, Any]) -> Row:
    check_overrides(overrides, *variant.fields)
    usual = resolved(load_recipe(variant.recipe))
    changes = [f"{name}={value}" for name, value in variant.fields.items() if usual[name] != value]
    if variant.fields.get("backbone_training") == "frozen":  # those are for the study's other rows
        overrides = {name: value for name, value in overrides.items() if name not in UNUSED_WHEN["frozen"]}
    recipe = load_recipe(variant.recipe, **overrides | variant.fields)
    plan = describe(recipe, int(os.environ.get("WORLD_SIZE", 1)), mixed_precision(recipe))
    folder = ",".join([variant.recipe, *changes, *["same-flops"] * bool(variant.flops_of)])
    flops_of, backbone_of = (other and prefix + other for other in (variant.flops_of, variant.backbone_of))
    return Row(prefix + variant.label, plan, folder, recipe, flops_of, backbone_of, variant.rate_scales)


def describe_study(name: str, sizes: Sequence[str], overrides: dict[str, Any], test_data: Sequence[str] = ()) -> str:
    """What `--dry_run` prints: one seed's runs."""
    _check_names(name, sizes, test_data)
    if name == "reasoning":
        return describe_reasoning(sizes, overrides)
    if name == "liars":
        return describe_liars(overrides, test_data)
    _check_test_data(rows := _rows(name, sizes, overrides), test_data)
    return "\n\n".join(
        f"{row.label} ({row.folder})\n" + (f"as many FLOPs as {row.flops_of}" if row.flops_of else row.plan)
        for row in rows
        if not row.backbone_of
    )


def run_study(
    name: str,
    output_dir: str | Path,
    sizes: Sequence[str] = ("tiny",),
    seeds: Sequence[int] = (1, 2, 3),
    test_data: Sequence[str] = (),
    overrides: dict[str, Any] | None = None,
) -> str:
    """Returns the tables, which it also writes beside a plot and a JSON file. `overrides` apply to every recipe."""
    _check_names(name, sizes, test_data)
    seeds = list(dict.fromkeys(seeds))
    for seed in seeds:
        load_recipe("tiny", seed=seed)  # checks its range
    if name == "reasoning":
        return run_reasoning(Path(output_dir), sizes, seeds, overrides or {})
    if name == "liars":
        return run_liars(Path(output_dir), seeds, test_data, overrides or {})
    rows = _rows(name, sizes, overrides or {})
    report = Path(output_dir, "-".join([name, *dict.fromkeys(sizes)]))
    check_plot_path(f"{report}.png")
    _check_test_data(rows, test_data)
    results: dict[str, dict[int, dict[str, Any] | None]] = {row.label: {} for row in rows}
    scales = {
        row.label: best_scale(row.recipe, Path(output_dir, row.folder), row.rate_scales, seeds[0]) for row in rows
    }
    for seed in seeds:
        for row in sorted(rows, key=lambda row: bool(row.backbone_of)):
            if row.backbone_of:
                if run := results[row.backbone_of][seed]:
                    results[row.label][seed] = {"loss": run["loss_at_0"], "recorded": {}}
                continue
            logger.info("%s, seed %d", row.label, seed)
            recipe, folder = scaled(row.recipe, Path(output_dir, row.folder), scales[row.label], seed)
            if row.flops_of:
                if (rival := results[row.flops_of][seed]) is None:
                    continue
                recipe = _within_flops(recipe, rival)
            results[row.label][seed] = run = _run(recipe, folder, test_data)
            if run and len(row.rate_scales) > 1:
                run["rate_scale"] = scales[row.label]
    return write_report(report, f"{name}: {STUDIES[name].summary}", results) if is_main_process() else ""


def _within_flops(recipe: Recipe, rival: dict[str, Any]) -> Recipe:
    """For a model of fixed depth, whose steps all cost the same."""
    assert isinstance(recipe, TextRecipe)
    config = model_config(recipe)
    config.vocab_size = rival["vocab_size"]  # the tokenizer decided it
    step_flops = recipe.batch_tokens * token_flops(recipe, config, batch_shape(recipe, config, 1)[1])
    return dataclasses.replace(recipe, max_steps=max(1, round(rival["flops"] / step_flops)))


def _check_test_data(rows: list[Row], sources: Sequence[str]) -> None:
    for source in sources:
        for row in rows:
            if not isinstance(row.recipe, GridRecipe):
                raise ValueError("--test_data is for puzzles. To add a score on text, use `attractor eval --record`.")
            puzzle = grid_config(row.recipe).puzzle
            if source != GENERATED:
                next(open_records(source, puzzle, "test")).parsed(puzzle)


def _run(recipe: Recipe, folder: Path, test_data: Sequence[str]) -> dict[str, Any] | None:
    if validation_scores(recipe, folder) is None:
        return None
    for source in test_data:
        score_puzzles(recipe, folder, source)
    return measure(recipe, folder)
