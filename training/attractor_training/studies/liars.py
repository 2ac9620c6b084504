"""The study of the web of lies: the attractor against what one would use instead, on the same stories and FLOPs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.json_files import json_lines
from attractor_eval.pictures.figures import check_plot_path
from attractor_eval.processes import from_all_processes, is_main_process
from attractor_hub.loading import load_language_model
from attractor_hub.records import RESULTS, read_record, write_record

from ..loop.run_folder import METRICS
from ..recipes.files import UNUSED_WHEN, load_recipe
from ..recipes.plan import describe
from ..recipes.schema import StoryRecipe
from ..tasks.stories import story_config
from ..train import accelerator_for, mixed_precision
from .designs import OURS, RATE_SCALES, check_overrides
from .gru_block import GRU
from .liars_report import write_liars_report
from .liars_tests import Tests
from .measure import MEASUREMENTS
from .tuning import best_scale, scaled, validation_scores

logger = logging.getLogger(__name__)

MORE_FLOPS = 5  # equal FLOPs leave LoRA few stories, so each kind also gets one run with this many times as many
_EXAMPLES = 3
_ONE_PASS: dict[str, Any] = {"solver_max_iter": 1, "train_solver_max_iter": 1, "solver_tol": 0.0}
_ONE_PASS |= {"solver_block_size": 0, "gradient": "unrolled", "residual_penalty": 0.0}


class System(NamedTuple):
    label: str
    folder: str
    recipe: StoryRecipe


def _rivals(ours: StoryRecipe) -> list[tuple[str, str, dict[str, Any]]]:
    config = story_config(ours)
    layers, kinds = 4 * config.num_hidden_layers, config.type_of_layers()
    deep = {
        "num_attractor_layers": layers - config.num_prelude_layers,
        "layer_types": (kinds + kinds[config.num_prelude_layers :] * layers)[:layers],
        "no_rope_layers": [0] * layers,
    }
    lora = dict.fromkeys(("attractor_reads", "layer_types", "no_rope_layers", "sliding_window"), None) | {
        **dict.fromkeys(("num_attractor_layers", "num_prelude_layers"), 0),
        **{"backbone_training": "lora", "hidden_size": config.backbone_width, "num_attention_heads": 1},
        **{"standardize_reads": False, "output_gate": False},
        **{"batch_tokens": ours.batch_tokens // 4, "warmup_steps": ours.warmup_steps // 4},  # it gets few tokens
        "extra_losses": {name: weight for name, weight in (config.extra_losses or {}).items() if name != "output_gate"},
    }
    return [
        ("No loop, 4 x as deep", "deep", _ONE_PASS | deep),
        ("GRU", "gru", _ONE_PASS | {"attractor_block": GRU}),
        ("LoRA", "lora", lora),
        ("LoRA that reasons", "lora-reasoning", lora | {"reasoning": True}),
    ]


def liars_systems(overrides: dict[str, Any]) -> list[System]:
    """The rivals' FLOPs are still to be set."""

    def recipe(fields: dict[str, Any]) -> Any:
        check_overrides(overrides, "backbone_training", "reasoning", "train_flops", "attractor_block")
        unused = UNUSED_WHEN[fields.get("backbone_training", "frozen")]
        own = {name: value for name, value in overrides.items() if name not in unused}
        return load_recipe("liars", **{"save_only_trained": True} | own | fields)

    rivals = _rivals(ours := recipe({}))
    return [System(OURS, "liars", ours), *(System(label, f"liars-{name}", recipe(f)) for label, name, f in rivals)]


def describe_liars(overrides: dict[str, Any]) -> str:
    """Raises for anything that would stop a later run."""
    plans = []
    for label, _, recipe in liars_systems(overrides):
        plan = describe(recipe, 1, mixed_precision(recipe)).splitlines()
        plan[1] = plan[1] if label == OURS else f"run           as many FLOPs as {OURS}"
        plans.append("\n".join([f"{label}, at {len(RATE_SCALES)} rates", *plan]))
    return "\n\n".join(plans)


def within(system: System, flops: float, times: int = 1) -> System:
    recipe = replace(system.recipe, max_steps=None, train_flops=times * flops)
    more = (f"{system.label}, {times} x the FLOPs", f"{system.folder},flops=x{times}") if times > 1 else system[:2]
    return System(*more, recipe)


def run_liars(output_dir: Path, seeds: Sequence[int], test_data: Sequence[str], overrides: dict[str, Any]) -> str:
    """The first seed tunes, and sets the FLOPs. Returns the tables, which it also writes beside a plot and JSON."""
    describe_liars(overrides)
    check_plot_path(output_dir / "liars.png")
    tests, (ours, *rivals) = Tests(test_data), liars_systems(overrides)
    rows: dict[str, dict[str, Any]] = {}

    def add(system: System, seeds: Sequence[int], scale: float | None = None) -> float:
        folder = output_dir / system.folder
        scale = scale or best_scale(system.recipe, folder, RATE_SCALES, seeds[0])
        runs = {seed: tested_run(*scaled(system.recipe, folder, scale, seed), tests) for seed in seeds}
        rows[system.label] = {"rate_scale": scale, "runs": runs}
        return scale

    add(ours, seeds)
    if (first := rows[OURS]["runs"][seeds[0]]) is None:
        raise FloatingPointError(f"{OURS} diverged, so there are no FLOPs to match.")
    for rival in rivals:
        scale = add(within(rival, first["flops"]), seeds)
        if rival.recipe.backbone_training == "lora":
            add(within(rival, first["flops"], MORE_FLOPS), seeds[:1], scale)
    for label, examples in (("The backbone", 0), (f"The backbone, {_EXAMPLES} examples", _EXAMPLES)):
        rows[label] = {"runs": {0: tested_backbone(ours.recipe, output_dir, examples, tests)}}
    return write_liars_report(output_dir / "liars", rows) if is_main_process() else ""


def _measured(recipe: StoryRecipe, source: str, path: Path, tests: Tests, examples: int | None) -> dict[str, Any]:
    """What the record at `path` lacks is added to it."""
    known = from_all_processes(read_record(path))[0]
    if tests.lacks(known):
        with accelerator_for(recipe, path.parent) as accelerator:
            model, tokenizer = load_language_model(source, accelerator.device, "float32", recipe.trust_remote_code)
            known = tests.take(model, tokenizer, known, recipe.reasoning, examples)
        if is_main_process():
            write_record(path, **known)
    return known


def tested_backbone(recipe: StoryRecipe, output_dir: Path, examples: int, tests: Tests) -> dict[str, Any]:
    path = output_dir / f"liars-backbone-{examples}.json"
    return _measured(recipe, str(story_config(recipe).backbone_name), path, tests, examples)


def tested_run(recipe: Any, folder: Path, tests: Tests) -> dict[str, Any] | None:
    logger.info("%s", folder)
    if validation_scores(recipe, folder) is None:
        return None
    last_step = [row for _, row in json_lines(folder / METRICS)][-1]
    costs = read_record(folder / RESULTS)["totals"] | {"flops": last_step["flops"]}
    return costs | _measured(recipe, str(folder), folder / MEASUREMENTS, tests, None)
