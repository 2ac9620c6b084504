"""Describes the studies that compare shipped recipes, such as `scaling`, `grids` and the ablations.

These studies differ only in their variants, which `variants.py` lists. `recipe_scores.py` measures a finished run, and
`recipe_figures.py` makes the tables and the plot. All sizes that the user asks for share one table.

A recipe holds the settings of a training run, and a variant is a recipe of this package with a few changed fields. The
study turns each variant into a system, which adds the rules for its tuning and its FLOPs. A run trains a system with
one seed, and a row holds the scores of all its runs. A variant with `backbone_of` is not trained: its row shows another
row's backbone alone. One with `flops_of` trains until it has spent another row's FLOPs.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..recipes.conflicts import UNUSED_BACKBONE_FIELDS
from ..recipes.loading import load_recipe
from ..recipes.storing import resolved_fields
from . import recipe_figures
from .recipe_scores import check_test_source, record_test_scores, score_run
from .study import FlopsMatch, Request, Results, Row, Run, Scores, Study, System
from .tuning import WEIGHT_DECAY_FIELDS, BestRateScale, BestWeightDecay, NoTuning, Tuning
from .variants import Variant

# These studies have a single comparison, so it needs no name.
_COMPARISON = ""


class RecipeStudy(Study):
    """This study compares variants of shipped recipes by their validation scores and by what they cost.

    `Study` documents the arguments of the methods.

    Args:
        request: What the user asked for.
        summary: A few words about the study, for the title of its report.
        variants_of_size: A function that returns the variants to compare at one size.

    Raises:
        ValueError: If an override does not fit one of the recipes, or if the test data cannot be used.
    """

    def __init__(self, request: Request, summary: str, variants_of_size: Callable[[str], list[Variant]]) -> None:
        super().__init__(request)
        self.title = f"{request.name}: {summary}"
        self.test_data = request.test_data

        self.variants: list[Variant] = []
        for size in request.sizes:
            prefix = f"{size}: " if len(request.sizes) > 1 else ""
            self.variants += [_with_label_prefix(variant, prefix) for variant in variants_of_size(size)]

        systems = [_system_of(variant, request) for variant in self.variants if variant.backbone_of is None]
        self.comparisons = {_COMPARISON: systems}
        for source in self.test_data:
            for system in systems:
                check_test_source(source, system.recipe)

    def score(self, run: Run) -> Scores:
        """Returns the run's validation scores, its scores on the test data, and its costs."""
        for source in self.test_data:
            record_test_scores(run, source)
        return score_run(run)

    def with_untrained_rows(self, results: Results, output_dir: Path) -> Results:
        """Adds a row for each variant that shows another row's backbone alone."""
        trained_rows = results[_COMPARISON]
        rows = {}
        for variant in self.variants:
            if variant.backbone_of is None:
                rows[variant.label] = trained_rows[variant.label]
            else:
                rows[variant.label] = _backbone_row(variant.label, trained_rows[variant.backbone_of])
        return {_COMPARISON: rows}

    def record(self, results: Results) -> dict[str, Any]:
        """Returns the scores by label and seed. The scores of a tuned system also say what was chosen."""
        runs: dict[str, dict[int, Scores | None]] = {}
        for label, row in results[_COMPARISON].items():
            runs[label] = {}
            for seed, scores in row.runs.items():
                runs[label][seed] = None if scores is None else scores | row.choice.record
        return {"runs": runs}

    def sections(self, results: Results) -> list[str]:
        """Returns a table of quality and a table of costs."""
        return recipe_figures.sections(results[_COMPARISON])

    def plot(self, results: Results, path: Path) -> None:
        """Draws quality against training FLOPs, and the solver's iterations against the training step."""
        recipe_figures.plot(results[_COMPARISON], path)


def _with_label_prefix(variant: Variant, prefix: str) -> Variant:
    """Returns a variant whose label, and the labels of the rows that it refers to, begin with a prefix.

    The prefix names the size, which keeps the labels distinct when several sizes share the table.
    """
    return replace(
        variant,
        label=prefix + variant.label,
        flops_of=prefix + variant.flops_of if variant.flops_of else None,
        backbone_of=prefix + variant.backbone_of if variant.backbone_of else None,
    )


def _system_of(variant: Variant, request: Request) -> System:
    """Loads a variant's recipe with the user's overrides, and returns the system that trains it."""
    request.check_overrides(variant.fields)
    if variant.weight_decays:
        request.check_overrides(WEIGHT_DECAY_FIELDS)
    overrides = request.overrides
    if variant.fields.get("backbone_training") == "frozen":
        # A frozen backbone would refuse flags such as --lora_rank, which are meant for the study's other rows.
        overrides = {name: value for name, value in overrides.items() if name not in UNUSED_BACKBONE_FIELDS["frozen"]}
    return System(
        label=variant.label,
        folder_name=_folder_name(variant),
        recipe=load_recipe(variant.recipe, **overrides | variant.fields),
        tuning=_tuning_of(variant),
        flops_match=FlopsMatch(variant.flops_of, is_required=False) if variant.flops_of else None,
    )


def _tuning_of(variant: Variant) -> Tuning:
    """Returns the rule by which a variant's setting is chosen."""
    if variant.weight_decays:
        return BestWeightDecay(variant.weight_decays)
    return BestRateScale() if variant.tunes_rates else NoTuning()


def _folder_name(variant: Variant) -> str:
    """Names a variant by its recipe and by the fields that really differ, so that equal variants share their runs."""
    shipped_values = resolved_fields(load_recipe(variant.recipe))
    parts = [variant.recipe]
    for name, value in variant.fields.items():
        if value != shipped_values[name]:
            parts.append(f"{name}={value}")
    if variant.flops_of:
        parts.append("same-flops")
    return ",".join(parts)


def _backbone_row(label: str, trained_row: Row) -> Row:
    """Returns a row whose loss is that of a trained row at 0 iterations, where only its frozen backbone runs."""
    runs: dict[int, Scores | None] = {}
    for seed, scores in trained_row.runs.items():
        if scores is not None:
            runs[seed] = {"loss": scores["loss_at_0"], "recorded": {}}
    return Row(label, runs)
