"""What a run would take, worked out without data and without allocating the model."""

from typing import Any

import torch

from attractor_hub.loading import load_tokenizer
from modeling_attractor import AttractorConfig, AttractorForCausalLM, AttractorForGridReasoning

from .optimizer import parameter_groups
from .puzzle_task import grid_config
from .recipe import GridRecipe, Recipe, TextRecipe
from .text_task import batch_shape, model_config

# Stands in for a count that only training reveals. The paper measures 8.4 at 60M.
ASSUMED_ITERATIONS = 8
# Activations that one layer keeps for each token, in multiples of its width and of its MLP's width.
_SAVED_WIDTHS, _SAVED_INNER_WIDTHS = 12, 2

_PLAN = """\
parameters    {parameters:,}
tokens        {tokens:,}
steps         {steps:,}
batch         {processes} process(es) x {micro_batch} rows x {accumulation_steps} accumulated
FLOPs         {flops:.3g}, if the solver takes {assumed_iterations} iterations
memory        about {gigabytes:.2f} GB on each device (estimated, with mixed_precision={precision})"""
_GRID_PLAN = """\
parameters    {parameters:,}
steps         {steps:,}
batch         {processes} process(es) x {micro_batch} puzzles x {accumulation_steps} accumulated
calls         at most {calls} of the network for each puzzle in a step"""


def training_flops(config: AttractorConfig, length: int, iterations: float, reuses_last_pass: bool) -> float:
    """Matrix-product FLOPs for one token, forward and backward. Attention counts its causal half."""
    width, inner = config.hidden_size, config.intermediate_size or 0
    weights, attention = 2 * (4 * width * width + 2 * width * inner), 2 * length * width
    forward = weights + attention
    to_inputs = weights + 2 * attention  # a backward pass that needs no weight gradients
    backward = to_inputs + weights
    recorded = 0 if reuses_last_pass else forward
    gradient = {
        "one_step": recorded + backward,
        "neumann": recorded + backward + to_inputs,
        "implicit": recorded + backward + min(iterations, config.adjoint_max_iter) * to_inputs,
        "phantom": recorded + backward + (config.phantom_steps - 1) * (forward + backward),
        "unrolled": iterations * backward,
    }[config.gradient]
    attractor = config.num_attractor_layers * (iterations * forward + gradient)
    return config.num_backbone_layers * (forward + backward) + attractor + 6 * width * config.vocab_size


def _activation_bytes(config: AttractorConfig, recipe: TextRecipe, tokens: int, iterations: int, half: bool) -> int:
    width = config.hidden_size
    # Under autocast the norms and the residual stream stay in float32, and the MLP does not.
    layer = _SAVED_WIDTHS * width * (3 if half else 4) + _SAVED_INNER_WIDTHS * (config.intermediate_size or 0) * (
        2 if half else 4
    )
    backbone = config.num_backbone_layers * (4 * width if recipe.activation_checkpointing else layer)
    passes = {"phantom": config.phantom_steps, "unrolled": iterations}.get(config.gradient, 1)
    history = 2 * config.anderson_window * 4 * width
    return tokens * (backbone + passes * config.num_attractor_layers * layer + history)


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
        model = AttractorForCausalLM(config)
    layout = _layout(recipe, rows, processes)
    micro_batch = layout["micro_batch"]

    tol = config.solver_tol if recipe.train_solver_tol is None else recipe.train_solver_tol
    cap = recipe.train_solver_max_iter or config.solver_max_iter
    iterations = cap if tol == 0 else min(cap, max(config.solver_min_iter, ASSUMED_ITERATIONS))
    # Each weight has itself and its gradient in float32, and one moment under Muon or two under AdamW.
    state_bytes = sum(
        weight.numel() * (12 if kind == "muon" else 16)
        for kind, groups in parameter_groups(model, recipe).items()
        for group in groups
        for weight in group["params"]
    )
    activations = _activation_bytes(config, recipe, micro_batch * length, iterations, mixed_precision == "bf16")
    tokens = recipe.steps * recipe.batch_tokens
    return {
        "parameters": model.num_parameters(),
        "tokens": tokens,
        **layout,
        "assumed_iterations": iterations,
        "flops": tokens * training_flops(config, length, iterations, reuses_last_pass=tol == 0),
        "memory_bytes": state_bytes + activations,
    }


def describe(recipe: Recipe, processes: int, mixed_precision: str) -> str:
    """What `--dry_run` prints."""
    if isinstance(recipe, TextRecipe):
        figures = plan(recipe, processes, mixed_precision)
        return _PLAN.format(**figures, gigabytes=figures["memory_bytes"] / 1e9, precision=mixed_precision)
    assert isinstance(recipe, GridRecipe)
    config = grid_config(recipe)
    with torch.device("meta"):
        parameters = AttractorForGridReasoning(config).num_parameters()
    calls = config.most_step_calls(config.solver_max_iter)
    return _GRID_PLAN.format(parameters=parameters, calls=calls, **_layout(recipe, recipe.batch_puzzles, processes))
