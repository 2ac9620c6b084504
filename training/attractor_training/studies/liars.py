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
from ..recipes.loading import UNUSED_WHEN, load_recipe
from ..recipes.plan import describe
from ..recipes.schema import StoryRecipe
from ..tasks.stories import story_config
from ..train import accelerator_for, mixed_precision
from .designs import OURS, RATE_SCALES, check_overrides
from .gru_block import GRU
from .liars_report import Rows, write_liars_report
from .liars_tests import Tests
from .measure import MEASUREMENTS
from .tuning import best_scale, scaled, validation_scores

logger = logging.getLogger(__name__)

MORE_FLOPS = 5  # equal FLOPs leave LoRA few stories, so each kind also gets one run with this many times as many
FULL, SHORT = "liars", "liars-short"
_AT_FULL_LENGTH = ("gru",)  # the rivals that are near ours at the short recipe's FLOPs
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


def liars_systems(name: str, overrides: dict[str, Any]) -> list[System]:
    """Ours and its rivals, on the recipe of that name. Their FLOPs are still to be set."""

    def recipe(fields: dict[str, Any]) -> Any:
        check_overrides(overrides, "backbone_training", "reasoning", "train_flops", "attractor_block")
        unused = UNUSED_WHEN[fields.get("backbone_training", "frozen")]
        own = {field: value for field, value in overrides.items() if field not in unused}
        return load_recipe(name, **{"save_only_trained": True} | own | fields)

    ours = recipe({})
    rivals = [one for one in _rivals(ours) if name == SHORT or one[1] in _AT_FULL_LENGTH]
    return [System(OURS, name, ours), *(System(label, f"{name}-{kind}", recipe(f)) for label, kind, f in rivals)]


def describe_liars(overrides: dict[str, Any], test_data: Sequence[str] = ()) -> str:
    """Raises for anything that would stop a later run."""
    Tests(test_data)
    plans = []
    for name, rates in ((SHORT, f"{len(RATE_SCALES)} rates"), (FULL, f"the rate that {SHORT} chose")):
        for label, _, recipe in liars_systems(name, overrides):
            plan = describe(recipe, 1, mixed_precision(recipe)).splitlines()
            plan[1] = plan[1] if label == OURS else f"run           as many FLOPs as {OURS}"
            plans.append("\n".join([f"{name}: {label}, at {rates}", *plan]))
    return "\n\n".join(plans)


def within(system: System, flops: float, times: int = 1) -> System:
    recipe = replace(system.recipe, max_steps=None, train_flops=times * flops)
    more = (f"{system.label}, {times} x the FLOPs", f"{system.folder},flops=x{times}") if times > 1 else system[:2]
    return System(*more, recipe)


def run_liars(output_dir: Path, seeds: Sequence[int], test_data: Sequence[str], overrides: dict[str, Any]) -> str:
    """Returns the tables, which it also writes beside a plot and JSON."""
    describe_liars(overrides)
    check_plot_path(output_dir / "liars.png")
    tests, systems = Tests(test_data), liars_systems(SHORT, overrides)
    short = _contest(systems, output_dir, seeds, tests, {})
    full = _contest(liars_systems(FULL, overrides), output_dir, seeds, tests, short)
    for label, examples in (("The backbone", 0), (f"The backbone, {_EXAMPLES} examples", _EXAMPLES)):
        short[label] = {"runs": {0: tested_backbone(systems[0].recipe, output_dir, examples, tests)}}
    return write_liars_report(output_dir / "liars", {FULL: full, SHORT: short}) if is_main_process() else ""


def _contest(systems: list[System], output_dir: Path, seeds: Sequence[int], tests: Tests, tuned: Rows) -> Rows:
    """The first seed sets the FLOPs, and chooses the rates of any system that is not `tuned` yet."""
    (ours, *rivals), rows = systems, Rows()

    def add(system: System, seeds: Sequence[int], like: dict[str, Any] | None) -> None:
        folder = output_dir / system.folder
        scale = like["rate_scale"] if like else best_scale(system.recipe, folder, RATE_SCALES, seeds[0])
        runs = {seed: tested_run(*scaled(system.recipe, folder, scale, seed), tests) for seed in seeds}
        rows[system.label] = {"rate_scale": scale, "runs": runs}

    add(ours, seeds, tuned.get(OURS))
    if (first := rows[OURS]["runs"][seeds[0]]) is None:
        raise FloatingPointError(f"{OURS} diverged, so there are no FLOPs to match.")
    for rival in rivals:
        add(within(rival, first["flops"]), seeds, tuned.get(rival.label))
        if rival.recipe.backbone_training == "lora":
            add(within(rival, first["flops"], MORE_FLOPS), seeds[:1], rows[rival.label])
    return rows


def _measured(recipe: StoryRecipe, source: str, path: Path, tests: Tests, examples: int | None) -> dict[str, Any]:
    """What the record at `path` lacks is added to it."""
    known = from_all_processes(read_record(path))[0]
    if tests.lacks(known):
        with accelerator_for(recipe, path.parent) as accelerator:
            model, tokenizer = load_language_model(source, accelerator.device, "float32", recipe.trust_remote_code)
            for more in tests.take(model, tokenizer, known, recipe.reasoning, examples):
                known = more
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
