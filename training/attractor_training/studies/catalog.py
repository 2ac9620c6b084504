"""Lists the studies that `attractor study` offers.

`attractor --help` reads this list, so importing this file must not import torch. For that reason, the class of a study
is imported only when the study is built.

A study trains several models and compares them. A recipe holds the settings of a training run, and a variant is a
recipe of this package with a few changed fields. Parcae is a looped Transformer. The web of lies is a task of stories
such as "Ann lies. Bo says Ann lies. Does Bo tell the truth?"
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from . import variants

if TYPE_CHECKING:
    from .study import Request, Study


class CatalogEntry(NamedTuple):
    """A catalog entry says what a study is about, and how to build it.

    Attributes:
        summary: A few words for `--help` and for the title of the report.
        sizes: The values that `--size` accepts.
        build: A function that builds the study from what the user asked for.
    """

    summary: str
    sizes: tuple[str, ...]
    build: Callable[[Request], Study]


def _build_reasoning_study(request: Request) -> Study:
    """Builds the study of tasks whose depth grows with their length."""
    from .reasoning import ReasoningStudy

    return ReasoningStudy(request)


def _build_worked_study(request: Request) -> Study:
    """Builds a study of worked examples."""
    from .worked import WorkedStudy

    return WorkedStudy(request)


def _recipe_study(
    summary: str, sizes: tuple[str, ...], variants_of_size: Callable[[str], list[variants.Variant]]
) -> CatalogEntry:
    """Returns the entry of a study that compares the shipped recipes that `variants_of_size` lists for each size."""

    def build(request: Request) -> Study:
        from .recipe_study import RecipeStudy

        return RecipeStudy(request, summary, variants_of_size)

    return CatalogEntry(summary, sizes, build)


def _ablation(field_name: str, values: tuple[str, ...]) -> CatalogEntry:
    """Returns the entry of a study that trains the paper's recipe once with each value of one field."""
    sizes = ("tiny", "60m", "140m", "370m", "770m")
    return _recipe_study(f"each value of {field_name}", sizes, partial(variants.ablation, field_name, values))


STUDIES = {
    "reasoning": CatalogEntry(
        "work whose depth grows; tiny is both tasks", ("tiny", *variants.REASONING_TASKS), _build_reasoning_study
    ),
    "worked-examples": CatalogEntry(
        "a task with steps, against the same layers without the loop", ("tiny",), _build_worked_study
    ),
    "liars": CatalogEntry("the same on the web of lies", ("tiny",), _build_worked_study),
    "scaling": _recipe_study(
        "against a Transformer and Parcae", ("tiny", "140m", "370m", "770m", "1.3b"), variants.scaling
    ),
    "deq": _recipe_study("against deep equilibrium models", ("tiny", "60m"), variants.deq),
    # These three ablations vary how the backbone's proposal enters each iteration, how the gradient of the fixed point
    # is computed, and where the solver starts.
    "injection": _ablation("injection", ("none", "concat", "add")),
    "backward": _ablation("gradient", ("implicit", "phantom", "neumann", "one_step")),
    "init": _ablation("solver_init", ("zero", "gaussian", "proposal")),
    "grids": _recipe_study(
        "against other loops on the same puzzles", ("tiny", "small", "sudoku", "maze"), variants.grids
    ),
    "tuned": _recipe_study("the tiny recipe against an equally tuned Transformer", ("tiny",), variants.tuned),
    "repeated": _recipe_study(
        "against a Transformer at equal FLOPs, on a small --data that is read ten times", ("tiny",), variants.repeated
    ),
    "pretrained": _recipe_study(
        "what to add to a pretrained --backbone: a layer, an attractor or LoRA", ("tiny",), variants.pretrained
    ),
    "bytes": _recipe_study("text as bytes, trained for depth, against a Transformer", ("tiny",), variants.byte_level),
}
