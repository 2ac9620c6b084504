"""What a run would take, worked out without data and without allocating the model."""

from typing import Any

import torch
from transformers import AutoModelForCausalLM

from attractor_hub.loading import load_tokenizer
from modeling_attractor import AttractorForGridReasoning, BaselineConfig
from modeling_attractor.configuration_decoder import DecoderConfig

from .flops import attractor_flops, baseline_flops
from .optimizer import parameter_groups
from .puzzle_task import grid_config
from .recipe import GridRecipe, Recipe, SequenceRecipe, TextRecipe
from .sequence_encoding import generator_tokenizer
from .sequence_generators import GENERATORS
from .sequence_task import sequence_config
from .text_task import batch_shape, model_config, training_solver

# Stands in for a count that only training reveals. The paper measures 8.4 at 60M.
ASSUMED_ITERATIONS = 8
# Activations that one layer keeps for each token, in multiples of its width and of its MLP's width.
_SAVED_WIDTHS, _SAVED_INNER_WIDTHS = 12, 2

_PLAN = """\
parameters    {parameters:,}
tokens        {tokens:,}
steps         {steps:,}
batch         {processes} process(es) x {micro_batch} rows x {accumulation_steps} accumulated
FLOPs         {flops:.3g}, at {assumed_iterations} iterations a token
memory        about {gigabytes:.2f} GB on each device (estimated, with mixed_precision={precision})"""
_GRID_PLAN = """\
parameters    {parameters:,}
steps         {steps:,}
batch         {processes} process(es) x {micro_batch} puzzles x {accumulation_steps} accumulated
calls         at most {calls} of the network for each puzzle in a step"""
_SEQUENCE_PLAN = """\
parameters    {parameters}
run           {run}
batch         {tokens:,} tokens, over {processes} process(es)
lengths       {lengths}"""


def _expected_passes(recipe: TextRecipe, config: DecoderConfig) -> tuple[int, int]:
    """Of the iterated layers in a training step: how many in all, and how many are kept for the backward pass."""
    if isinstance(config, BaselineConfig):
        return config.num_loops, min(config.num_loops, config.num_backprop_loops)
    solver = training_solver(recipe, config)
    passes = solver.max_iter if solver.tol == 0 else min(solver.max_iter, max(solver.min_iter, ASSUMED_ITERATIONS))
    kept = {"phantom": config.phantom_steps, "truncated": min(passes, config.truncated_steps), "unrolled": passes}
    return passes, kept.get(config.gradient, 1)


def token_flops(recipe: TextRecipe, config: DecoderConfig, length: int) -> float:
    passes, kept = _expected_passes(recipe, config)
    if isinstance(config, BaselineConfig):
        return baseline_flops(config, length, passes, kept)
    adjoint = min(passes, config.adjoint_max_iter)
    return attractor_flops(config, length, passes, adjoint, training_solver(recipe, config).tol == 0)


def _activation_bytes(config: DecoderConfig, recipe: TextRecipe, half: bool) -> int:
    """For one token."""
    width, inner, kept = config.hidden_size, config.intermediate_size or 0, _expected_passes(recipe, config)[1]
    # Under autocast the norms and the residual stream stay in float32, and the MLP does not.
    layer = _SAVED_WIDTHS * width * (3 if half else 4) + _SAVED_INNER_WIDTHS * inner * (2 if half else 4)
    plain_layer = 4 * width if recipe.activation_checkpointing else layer
    if isinstance(config, BaselineConfig):
        return (config.num_distinct_layers + (kept - 1) * config.num_core_layers) * plain_layer
    history = 2 * config.anderson_window * 4 * width
    return config.num_backbone_layers * plain_layer + kept * config.num_attractor_layers * layer + history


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
    config = model_config(recipe)
    if recipe.tokenizer and not recipe.init_from and "vocab_size" not in recipe.model:
        config.vocab_size = len(load_tokenizer(recipe.tokenizer))
    rows, length = batch_shape(recipe, config, processes)
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    layout = _layout(recipe, rows, processes)
    micro_batch = layout["micro_batch"]

    iterated = config.num_core_layers if isinstance(config, BaselineConfig) else config.num_attractor_layers
    # Each weight has itself and its gradient in float32, and one moment under Muon or two under AdamW.
    state_bytes = sum(
        weight.numel() * (12 if kind == "muon" else 16)
        for kind, groups in parameter_groups(model, recipe).items()
        for group in groups
        for weight in group["params"]
    )
    activations = micro_batch * length * _activation_bytes(config, recipe, mixed_precision == "bf16")
    tokens = recipe.steps * recipe.batch_tokens
    return {
        "parameters": model.num_parameters(),
        "tokens": tokens,
        **layout,
        "assumed_iterations": _expected_passes(recipe, config)[0] if iterated else 0,
        "flops": tokens * token_flops(recipe, config, length),
        "memory_bytes": state_bytes + activations,
    }


def _describe_sequences(recipe: SequenceRecipe, processes: int) -> str:
    config = sequence_config(recipe)
    generated = recipe.data in GENERATORS
    if not recipe.init_from and (recipe.tokenizer or generated):
        words = load_tokenizer(recipe.tokenizer) if recipe.tokenizer else generator_tokenizer(str(recipe.data))
        config.vocab_size = recipe.model.get("vocab_size", len(words))
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    known = generated or recipe.tokenizer or recipe.init_from
    longest = recipe.max_length or "the longest"
    return _SEQUENCE_PLAN.format(
        parameters=f"{model.num_parameters(exclude_embeddings=not known):,}" + ("" if known else " and embeddings"),
        run=f"{recipe.train_flops:.3g} FLOPs" if recipe.train_flops else f"{recipe.steps:,} steps",
        tokens=recipe.batch_tokens,
        processes=processes,
        lengths=f"from {recipe.start_length} up to {longest}" if recipe.start_length else f"up to {longest}",
    )


def describe(recipe: Recipe, processes: int, mixed_precision: str) -> str:
    """What `--dry_run` prints."""
    if isinstance(recipe, TextRecipe):
        figures = plan(recipe, processes, mixed_precision)
        return _PLAN.format(**figures, gigabytes=figures["memory_bytes"] / 1e9, precision=mixed_precision)
    if isinstance(recipe, SequenceRecipe):
        return _describe_sequences(recipe, processes)
    assert isinstance(recipe, GridRecipe)
    config = grid_config(recipe)
    with torch.device("meta"):
        parameters = AttractorForGridReasoning(config).num_parameters()
    calls = config.most_step_calls(config.solver_max_iter)
    return _GRID_PLAN.format(parameters=parameters, calls=calls, **_layout(recipe, recipe.batch_puzzles, processes))
