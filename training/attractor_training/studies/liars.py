"""Describes the `liars` study, which compares an attractor on a pretrained backbone with what one would use instead.

Every system learns the web of lies from the same generated stories, and every rival gets the attractor's training
FLOPs. There are two comparisons. All systems meet on the recipe `liars-short`, where each also chooses its learning
rates. The GRU, which comes close to the attractor there, meets it again on the full recipe `liars`.

`liars_exam.py` tests a model, and `liars_figures.py` makes the tables and the plot.

The web of lies is a task of stories such as "Ann lies. Bo says Ann lies. Does Bo tell the truth?" A system is one of
the models that are compared. One that reasons writes a line for each statement before its answer. A run trains one
system with one seed, and a row holds the scores of all runs of a system.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from attractor_eval.processes import is_main_process, on_main_process
from attractor_hub.loading import load_language_model
from attractor_hub.records import read_record, write_record

from ..accelerator import open_accelerator
from ..recipes.conflicts import UNUSED_BACKBONE_FIELDS
from ..recipes.loading import load_recipe
from ..recipes.schema import Recipe, StoryRecipe
from ..tasks.stories import story_config
from . import liars_figures
from .gru_block import GRU
from .liars_exam import Candidate, Exam
from .report import rows_by_comparison
from .run_records import MEASUREMENTS, training_costs
from .study import FlopsMatch, Request, Results, Row, Run, Scores, Study, System
from .tuning import BestRateScale, SameChoiceAs
from .variants import ATTRACTOR

SHORT_RECIPE = "liars-short"
FULL_RECIPE = "liars"

# The attractor's FLOPs pay for very few stories with LoRA, so each LoRA system gets one more run with this multiple.
_LORA_FLOPS_MULTIPLE = 5
# LoRA sees so few tokens that its batch and its warm-up are divided by this number.
_LORA_BATCH_DIVISOR = 4
# The rival without a loop has this many times as many added layers as the Attractor model.
_DEPTH_MULTIPLE = 4
# The untrained backbone is tested with no solved examples in its prompt, and with this many.
_NUM_EXAMPLES = 3

# These fields of a recipe tell the systems apart, so the user may not override them.
_SET_BY_THE_STUDY = ("backbone_training", "reasoning", "train_flops", "attractor_block")
# With every seed, a rival trains until it has spent the FLOPs of the attractor's first seed.
_ATTRACTOR_FLOPS = FlopsMatch(ATTRACTOR, from_first_seed=True)
# With these fields the attractor's layers run once, as ordinary layers do.
_NO_LOOP: dict[str, Any] = {
    "solver_max_iter": 1,
    "train_solver_max_iter": 1,
    "solver_tol": 0.0,
    "solver_block_size": 0,
    "gradient": "unrolled",
    "residual_penalty": 0.0,
}
_GRU_FIELDS = _NO_LOOP | {"attractor_block": GRU}


class LiarsStudy(Study):
    """This study tests the attractor, deeper layers, a GRU, LoRA and the backbone alone on the web of lies.

    `Study` documents the arguments of the methods.

    Args:
        request: What the user asked for. Its test data are files of questions and answers.

    Raises:
        ValueError: If an override does not fit one of the recipes, or if a file has no questions.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.report_name = request.name  # The study has only one size, so its files do not name it.
        self.exam = Exam(request.test_data)
        request.check_overrides(_SET_BY_THE_STUDY)
        self.comparisons = {
            SHORT_RECIPE: _short_comparison(request.overrides),
            FULL_RECIPE: _full_comparison(request.overrides),
        }

    def score(self, run: Run) -> Scores:
        """Returns the run's training costs, its accuracy in every test, and the cost of one answer."""
        exam_scores = self._examine(run.recipe, str(run.folder), run.folder / MEASUREMENTS, num_examples=None)
        return on_main_process(partial(training_costs, run.folder)) | exam_scores

    def with_untrained_rows(self, results: Results, output_dir: Path) -> Results:
        """Adds the backbone alone to the short comparison, and puts the full comparison first."""
        recipe = self.comparisons[SHORT_RECIPE][0].recipe
        assert isinstance(recipe, StoryRecipe)
        backbone_name = str(story_config(recipe).backbone_name)

        short_rows = dict(results[SHORT_RECIPE])
        for label, num_examples in (("The backbone", 0), (f"The backbone, {_NUM_EXAMPLES} examples", _NUM_EXAMPLES)):
            record_path = output_dir / f"liars-backbone-{num_examples}.json"
            scores = self._examine(recipe, backbone_name, record_path, num_examples)
            short_rows[label] = Row(label, {0: scores})  # Nothing is trained, so the seed is only a placeholder.
        return {FULL_RECIPE: results[FULL_RECIPE], SHORT_RECIPE: short_rows}

    def record(self, results: Results) -> dict[str, Any]:
        """Returns the rows by recipe and label."""
        return {"recipes": rows_by_comparison(results)}

    def sections(self, results: Results) -> list[str]:
        """Returns a table of accuracies and a table of costs for each recipe."""
        return liars_figures.sections(results)

    def plot(self, results: Results, path: Path) -> None:
        """Draws the accuracy against the length of a story, for each recipe."""
        liars_figures.plot(results, path)

    def _examine(self, recipe: Recipe, model_source: str, record_path: Path, num_examples: int | None) -> Scores:
        """Gives a model the tests that its record lacks, saves the record after each one, and returns all scores.

        `model_source` is a run's folder or the name of the backbone, and the record is the JSON file at `record_path`.
        `num_examples` is the number of solved examples in an untrained model's prompt, or None for a trained model.
        """
        assert isinstance(recipe, StoryRecipe)
        scores = on_main_process(partial(read_record, record_path))
        if self.exam.is_complete(scores):
            return scores
        with open_accelerator(recipe, record_path.parent) as accelerator:
            device = accelerator.device
            model, tokenizer = load_language_model(model_source, device, "float32", recipe.trust_remote_code)
            candidate = Candidate(model, tokenizer, recipe.reasoning, num_examples)
            for scores_so_far in self.exam.take(candidate, scores):
                scores = scores_so_far
                if is_main_process():
                    write_record(record_path, **scores)
        return scores


def _short_comparison(overrides: dict[str, Any]) -> list[System]:
    """Returns the attractor and all of its rivals on the short recipe, each of which chooses its learning rates.

    `BestRateScale` tries a few multiples of the recipe's rates on the first seed, and keeps the most accurate.
    """
    attractor_recipe = _load(SHORT_RECIPE, overrides, {})
    lora_fields = _lora_fields(attractor_recipe)

    def rival(label: str, folder_suffix: str, fields: dict[str, Any]) -> System:
        recipe = _load(SHORT_RECIPE, overrides, fields)
        return System(label, f"{SHORT_RECIPE}-{folder_suffix}", recipe, BestRateScale(), _ATTRACTOR_FLOPS)

    lora = rival("LoRA", "lora", lora_fields)
    reasoning_lora = rival("LoRA that reasons", "lora-reasoning", lora_fields | {"reasoning": True})
    return [
        System(ATTRACTOR, SHORT_RECIPE, attractor_recipe, BestRateScale()),
        rival(f"No loop, {_DEPTH_MULTIPLE} x as deep", "deep", _deep_fields(attractor_recipe)),
        rival("GRU", "gru", _GRU_FIELDS),
        lora,
        _with_more_flops(lora),
        reasoning_lora,
        _with_more_flops(reasoning_lora),
    ]


def _full_comparison(overrides: dict[str, Any]) -> list[System]:
    """Returns the attractor and the GRU on the full recipe, at the rates that they chose on the short one."""
    attractor_recipe = _load(FULL_RECIPE, overrides, {})
    gru_recipe = _load(FULL_RECIPE, overrides, _GRU_FIELDS)
    return [
        System(ATTRACTOR, FULL_RECIPE, attractor_recipe, SameChoiceAs(SHORT_RECIPE, ATTRACTOR)),
        System("GRU", f"{FULL_RECIPE}-gru", gru_recipe, SameChoiceAs(SHORT_RECIPE, "GRU"), _ATTRACTOR_FLOPS),
    ]


def _with_more_flops(system: System) -> System:
    """Returns a LoRA system again with more FLOPs, for one seed and at the rates that it chose with fewer."""
    return System(
        label=f"{system.label}, {_LORA_FLOPS_MULTIPLE} x the FLOPs",
        folder_name=f"{system.folder_name},flops=x{_LORA_FLOPS_MULTIPLE}",
        recipe=system.recipe,
        tuning=SameChoiceAs(SHORT_RECIPE, system.label),
        flops_match=replace(_ATTRACTOR_FLOPS, multiple=_LORA_FLOPS_MULTIPLE),
        first_seed_only=True,
    )


def _load(recipe_name: str, overrides: dict[str, Any], fields: dict[str, Any]) -> StoryRecipe:
    """Loads a recipe with the user's overrides, and with a system's own fields on top of those.

    Unless the user says otherwise, a run saves only its trained weights, and no copy of the backbone.
    """
    # A frozen backbone would refuse flags such as --lora_rank, which are meant for the study's other systems.
    unused_fields = UNUSED_BACKBONE_FIELDS[fields.get("backbone_training", "frozen")]
    used_overrides = {name: value for name, value in overrides.items() if name not in unused_fields}
    recipe = load_recipe(recipe_name, **{"save_only_trained": True} | used_overrides | fields)
    assert isinstance(recipe, StoryRecipe)
    return recipe


def _deep_fields(attractor_recipe: StoryRecipe) -> dict[str, Any]:
    """Returns the fields that replace the loop by more layers of the looped kind, each of which runs once.

    The added layers are a prelude, which runs once, and then the looped ones. The prelude is kept, and the types of the
    looped layers (sliding or full attention) are repeated to fill the new depth.
    """
    config = story_config(attractor_recipe)
    num_layers = _DEPTH_MULTIPLE * config.num_hidden_layers
    layer_types = config.type_of_layers()
    looped_types = layer_types[config.num_prelude_layers :]
    repeated_types = layer_types + looped_types * num_layers
    return _NO_LOOP | {
        "num_attractor_layers": num_layers - config.num_prelude_layers,
        "layer_types": repeated_types[:num_layers],
        "no_rope_layers": [0] * num_layers,  # As in the attractor, no layer has rotary positions.
    }


def _lora_fields(attractor_recipe: StoryRecipe) -> dict[str, Any]:
    """Returns the fields that remove every added layer, and train LoRA on the backbone with the same labels."""
    config = story_config(attractor_recipe)
    extra_losses = dict(config.extra_losses or {})
    # The output gate decides where the added layers affect the logits, so its loss goes with them.
    extra_losses.pop("output_gate", None)
    return {
        "backbone_training": "lora",
        "num_attractor_layers": 0,
        "num_prelude_layers": 0,
        "attractor_reads": None,
        "layer_types": None,
        "no_rope_layers": None,
        "sliding_window": None,
        "standardize_reads": False,
        "output_gate": False,
        # The heads of the extra losses now read the backbone's own states.
        "hidden_size": config.backbone_width,
        "num_attention_heads": 1,
        "extra_losses": extra_losses,
        "batch_tokens": attractor_recipe.batch_tokens // _LORA_BATCH_DIVISOR,
        "warmup_steps": attractor_recipe.warmup_steps // _LORA_BATCH_DIVISOR,
    }
