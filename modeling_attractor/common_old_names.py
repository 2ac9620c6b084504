"""Keeps every released module importable, and each name that has survived at its old path. It does not travel."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module of any of our packages, and the modules that hold its names now.
MOVED = {
    "attractor_data.text.documents": [
        "attractor_data.text.cells",
        "attractor_data.text.parquet_corpus",
        "attractor_data.text.version_2",
    ],
    "attractor_eval.core": ["attractor_eval.core.suite"],
    "attractor_eval.core_bundle": ["attractor_eval.core.bundle"],
    "attractor_eval.core_scoring": ["attractor_eval.core.scoring"],
    "attractor_eval.core_tasks": ["attractor_eval.core.tasks"],
    "attractor_eval.figures": ["attractor_eval.pictures.figures"],
    "attractor_eval.plots": ["attractor_eval.pictures.plots"],
    "attractor_eval.puzzle_metric": ["attractor_eval.puzzles.puzzle_metric"],
    "attractor_eval.puzzle_views": ["attractor_eval.pictures.grids"],
    "attractor_eval.puzzles": ["attractor_eval.puzzles.attempts"],
    "attractor_eval.shading": ["attractor_eval.pictures.shading"],
    "attractor_hub.atomic": ["attractor_data.files.atomic"],
    "attractor_hub.errors": ["attractor_data.errors"],
    "attractor_hub.loading": ["attractor_data.files.names", "attractor_hub.sources"],
    "attractor_hub.text_files": ["attractor_data.files.lines", "attractor_data.files.json_files"],
    "attractor_training.checkpoints": ["attractor_training.loop.checkpoints"],
    "attractor_training.corpus": ["attractor_data.text.corpus"],
    "attractor_training.counters": ["attractor_training.loop.counters"],
    "attractor_training.documents": [
        "attractor_data.text.documents",
        "attractor_data.text.cells",
        "attractor_data.text.parquet_corpus",
        "attractor_data.text.plain",
        "attractor_data.text.version_1",
        "attractor_data.text.version_2",
    ],
    "attractor_training.flops": ["attractor_training.tasks.flops"],
    "attractor_training.hardware": ["attractor_training.loop.hardware"],
    "attractor_training.loop": ["attractor_training.loop.steps"],
    "attractor_training.muon": ["attractor_training.loop.muon"],
    "attractor_training.optimizer": ["attractor_training.loop.optimizer"],
    "attractor_training.packing": ["attractor_training.tasks.packing"],
    "attractor_training.plan": ["attractor_training.recipes.plan", "attractor_training.tasks.language_kinds"],
    "attractor_training.presets": ["attractor_training.recipes.presets"],
    "attractor_training.puzzle_data": ["attractor_training.tasks.puzzle_data", "attractor_data.puzzles.sources"],
    "attractor_training.puzzle_files": [
        "attractor_data.puzzles.files",
        "attractor_data.puzzles.record",
        "attractor_data.puzzles.sources",
        "attractor_data.puzzles.table_lines",
    ],
    "attractor_training.puzzle_generators": ["attractor_data.puzzles.generators"],
    "attractor_training.puzzle_task": ["attractor_training.tasks.puzzles"],
    "attractor_training.recipe": ["attractor_training.recipes.schema"],
    "attractor_training.recipe_files": ["attractor_training.recipes.files"],
    "attractor_training.run_folder": ["attractor_training.loop.run_folder"],
    "attractor_training.sources": ["attractor_data.files.hub", "attractor_data.text.version_1"],
    "attractor_training.split": ["attractor_data.text.split"],
    "attractor_training.task": ["attractor_training.loop.task"],
    "attractor_training.text_task": ["attractor_training.tasks.text", "attractor_training.tasks.language_kinds"],
    "attractor_training.tokenizer": ["attractor_training.tasks.tokenizer"],
    "attractor_training.train": ["attractor_training.loop.description"],
    "attractor_data.old_names": ["modeling_attractor.common_old_names"],
    "modeling_attractor.activations": ["modeling_attractor.lm_activations"],
    "modeling_attractor.anderson": ["modeling_attractor.solver_rules"],
    "modeling_attractor.attention_kernels": ["modeling_attractor.lm_kernels"],
    "modeling_attractor.attractor": ["modeling_attractor.lm_attractor"],
    "modeling_attractor.blocks": ["modeling_attractor.lm_blockwise"],
    "modeling_attractor.configuration_attractor": ["modeling_attractor.lm_presets"],
    "modeling_attractor.configuration_checked": [
        "modeling_attractor.common_config",
        "modeling_attractor.common_extensions",
    ],
    "modeling_attractor.configuration_decoder": ["modeling_attractor.lm_decoder_config"],
    "modeling_attractor.decoder": ["modeling_attractor.lm_decoder"],
    "modeling_attractor.drafting": ["modeling_attractor.lm_drafting"],
    "modeling_attractor.generation": ["modeling_attractor.lm_generation"],
    "modeling_attractor.gradients": ["modeling_attractor.solver", "modeling_attractor.solver_settings"],
    "modeling_attractor.layers": ["modeling_attractor.lm_layers", "modeling_attractor.lm_kernels"],
    "modeling_attractor.loss": ["modeling_attractor.lm_loss"],
    "modeling_attractor.masks": ["modeling_attractor.lm_masks"],
    "modeling_attractor.next_token": ["modeling_attractor.solver"],
    "modeling_attractor.outputs": ["modeling_attractor.lm_outputs"],
    "modeling_attractor.prefixes": ["modeling_attractor.solver_rules"],
    "modeling_attractor.projection": ["modeling_attractor.lm_projection"],
    "modeling_attractor.random_draws": ["modeling_attractor.solver_draws"],
    "modeling_attractor.requirements": ["modeling_attractor.common_config"],
    "modeling_attractor.solve_cache": ["modeling_attractor.lm_cache"],
    "modeling_attractor.solver": [
        "modeling_attractor.solver_settings",
        "modeling_attractor.solver_rules",
        "modeling_attractor.solver_stopping",
    ],
    "modeling_attractor.stopping": ["modeling_attractor.solver_stopping"],
}
RENAMED = {"AttractorAttention": "Attention"}  # and what it was called


def moved_name(old: str, name: str) -> Any:
    """For the `__getattr__` of a module that has lost names to others."""
    if not name.startswith("__"):
        for home in map(import_module, MOVED[old]):
            if name in vars(home):
                return getattr(home, name)
    raise AttributeError(f"module {old!r} has no attribute {name!r}")


class OldModules(MetaPathFinder, Loader):
    """It is asked last, and so only about modules that have no file."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(home) for home in MOVED[module.__name__]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
            return
        for home in reversed(homes):
            names = {name: value for name, value in vars(home).items() if not name.startswith("__")}
            vars(module).update(names | {old: names[new] for new, old in RENAMED.items() if new in names})


def install() -> None:
    """Once this package's own modules are imported. They travel, and so cannot ask for their old names themselves."""
    sys.meta_path.append(OldModules())
    for old in MOVED.keys() & sys.modules.keys():
        if old.startswith("modeling_attractor."):
            vars(sys.modules[old])["__getattr__"] = partial(moved_name, old)
