"""What a run would take, worked out without allocating the model. Local data is counted if it sets the length."""

from dataclasses import replace
from typing import Any

import torch
from transformers import AutoModelForCausalLM

from attractor_data.sequences.generators import GENERATORS
from attractor_hub.sources import load_tokenizer
from modeling_attractor import AttractorForGridReasoning
from modeling_attractor.configuration_common import DecoderConfig

from ..loop.hardware import training_device
from ..tasks.feeds import batch_shape
from ..tasks.grafts import weightless_graft
from ..tasks.language_kinds import kind_of
from ..tasks.puzzles import grid_config
from ..tasks.sequence_encoding import generator_tokenizer
from ..tasks.sequences import sequence_config
from ..tasks.stories import story_config
from ..tasks.text import count_steps
from .costs import cost_lines
from .loading import BUILT_IN_DATA
from .memory import device_gigabytes, estimate, fitted, weightless_model
from .schema import GridRecipe, PretrainedRecipe, Recipe, SequenceRecipe, StoryRecipe, TextRecipe

_PLAN = """\
parameters    {parameters:,}{shares}
tokens        {tokens:,}
steps         {steps:,}
batch         {processes} process(es) x {micro_batch} rows x {accumulation_steps} accumulated
FLOPs         {flops:.3g}, at {assumed_iterations} iterations a token
memory        about {gigabytes:.2f} GB on each device (estimated, with mixed_precision={precision})"""
_GRID_PLAN = """\
parameters    {parameters:,}
{run}
batch         {processes} process(es) x {micro_batch} puzzles x {accumulation_steps} accumulated
calls         at most {calls} of the network for each puzzle in a step"""
_SEQUENCE_PLAN = """\
parameters    {parameters}
run           {run}
batch         {tokens:,} tokens, over {processes} process(es)
lengths       {lengths}"""


def token_flops(recipe: TextRecipe, config: DecoderConfig, length: int) -> float:
    kind = kind_of(config, recipe)
    return kind.flops(length, kind.expected_means(recipe), kind.has_fixed_passes(recipe))


def _layout(recipe: Recipe, rows: int, processes: int) -> dict[str, int]:
    own_rows = -(-rows // processes)
    micro_batch = min(own_rows, recipe.per_device_train_batch_size)
    accumulation = -(-own_rows // micro_batch)
    return {
        "steps": recipe.steps,
        "processes": processes,
        "micro_batch": micro_batch,
        "accumulation_steps": accumulation,
    }


def plan(recipe: TextRecipe, processes: int = 1, mixed_precision: str = "bf16") -> dict[str, Any]:
    recipe = fitted(recipe, processes, mixed_precision, device_gigabytes(recipe, training_device()))
    model = weightless_model(recipe)
    rows, length = batch_shape(recipe, model.config, processes)
    layout, kind = _layout(recipe, rows, processes), kind_of(model.config, recipe)
    tokens = recipe.steps * recipe.batch_tokens
    return {
        "parameters": model.num_parameters(),
        "trained_parameters": model.num_parameters(only_trainable=True),
        "tokens": tokens,
        **layout,
        "assumed_iterations": kind.expected_passes(recipe)[0] if kind.iterated_layers else 0,
        "flops": tokens * token_flops(recipe, model.config, length),
        "memory_bytes": estimate(recipe, processes, mixed_precision).at(layout["micro_batch"]),
    }


def _describe_sequences(recipe: SequenceRecipe, processes: int, _mixed_precision: str) -> str:
    config = sequence_config(recipe)
    generated = recipe.data in GENERATORS
    if not recipe.init_from and (recipe.tokenizer or generated):
        words = load_tokenizer(recipe.tokenizer) if recipe.tokenizer else generator_tokenizer(str(recipe.data))
        config.vocab_size = recipe.model.get("vocab_size", len(words))
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    known = generated or recipe.tokenizer or recipe.init_from
    parameters = f"{model.num_parameters(exclude_embeddings=not known):,}" + ("" if known else " and embeddings")
    return _sequence_plan(recipe, processes, parameters)


def _describe_stories(recipe: StoryRecipe, processes: int, _mixed_precision: str) -> str:
    model = weightless_graft(recipe, story_config(recipe))
    return _sequence_plan(recipe, processes, f"{model.num_parameters():,}: {model.num_parameters(True):,} trained")


def _sequence_plan(recipe: SequenceRecipe, processes: int, parameters: str) -> str:
    longest = recipe.max_length or "the longest"
    return _SEQUENCE_PLAN.format(
        parameters=parameters,
        run=f"{recipe.train_flops:.3g} FLOPs" if recipe.train_flops else f"{recipe.steps:,} steps",
        tokens=recipe.batch_tokens,
        processes=processes,
        lengths=f"from {recipe.start_length} up to {longest}" if recipe.start_length else f"up to {longest}",
    )


def _describe_text(recipe: TextRecipe, processes: int, mixed_precision: str) -> str:
    counted_steps = count_steps(recipe, processes)
    if counted_steps:
        recipe = replace(recipe, max_steps=counted_steps, num_train_epochs=None, conversation_epochs=None)
    figures = plan(recipe, processes, mixed_precision)
    trained, frozen = figures["trained_parameters"], figures["parameters"] - figures["trained_parameters"]
    shares = f": {trained:,} trained and {frozen:,} frozen" if isinstance(recipe, PretrainedRecipe) else ""
    lines = _PLAN.format(
        **figures, shares=shares, gigabytes=figures["memory_bytes"] / 1e9, precision=mixed_precision
    ).splitlines()
    if recipe.num_train_epochs:  # the data decides
        lines = [line for line in lines if not line.startswith(("tokens", "steps", "FLOPs"))]
        lines.insert(1, f"run           {recipe.num_train_epochs:g} epoch(s), at {recipe.batch_tokens:,} tokens a step")
    if recipe.conversation_epochs:
        epochs = f"{recipe.conversation_epochs:g} epoch(s)"
        lines.insert(2, f"              That is for plain text. Questions and conversations take {epochs}.")
    is_unread = not counted_steps and recipe.data not in (None, *BUILT_IN_DATA)
    unread = ["data          not read; `attractor data` checks and counts it"] if is_unread else []
    return "\n".join([*lines, *cost_lines(recipe, figures), *unread])


def _describe_grids(recipe: GridRecipe, processes: int, _mixed_precision: str) -> str:
    config = grid_config(recipe)
    with torch.device("meta"):
        parameters = AttractorForGridReasoning(config).num_parameters()
    calls = config.most_step_calls(config.solver_max_iter)
    run = f"run           {recipe.train_flops:.3g} FLOPs" if recipe.train_flops else f"steps         {recipe.steps:,}"
    return _GRID_PLAN.format(
        parameters=parameters, calls=calls, run=run, **_layout(recipe, recipe.batch_puzzles, processes)
    )


_DESCRIPTIONS: dict[type, Any] = {
    TextRecipe: _describe_text,
    PretrainedRecipe: _describe_text,
    SequenceRecipe: _describe_sequences,
    StoryRecipe: _describe_stories,
    GridRecipe: _describe_grids,
}


def describe(recipe: Recipe, processes: int, mixed_precision: str) -> str:
    """What `--dry_run` prints."""
    return _DESCRIPTIONS[type(recipe)](recipe, processes, mixed_precision)
