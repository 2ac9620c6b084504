"""Holds all that differs between the architectures of language models, for training and for planning a run.

There are three kinds: an Attractor model, an attractor on a pretrained backbone (a graft), and a baseline, which is a
plain or a looped Transformer. `kind_of` returns the `LanguageKind` of a configuration, so that neither the tasks
nor the plan that `--dry_run` prints need to ask which model they have.

A recipe holds the settings of a run, and a task gives the training loop its batches and its loss. An iteration is
recorded if autograd keeps it for the backward pass. The adjoint is the vector that an implicit gradient solves for in
the backward pass. "Our own" layers are those of this package, as opposed to a pretrained model's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer

from attractor_eval.convergence import SOLVER_STATISTICS, solver_totals
from modeling_attractor import AttractorConfig, BaselineConfig
from modeling_attractor.attractor import Attractor
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.extensions import LOSSES
from modeling_attractor.solver import SolverSettings

from ..loop.description import ModelDescription
from ..recipes.schema import BackboneRecipe, LanguageRecipe, TextRecipe
from .flops import attractor_flops, baseline_flops, graft_flops, solve_flops
from .grafts import weightless_graft

# A plan assumes this many solver iterations, since only training reveals the count. The paper measures 8.4 at 60M.
ASSUMED_ITERATIONS = 8
_FLOAT32_BYTES = 4


class ExpectedIterations(NamedTuple):
    """These counts say how often a training step is expected to apply the iterated layers.

    Attributes:
        total: The number of iterations.
        recorded: The number of iterations whose activations are kept for the backward pass.
    """

    total: int
    recorded: int


class LanguageKind(ABC):
    """Answers the questions about a language model that depend on its architecture.

    Attributes:
        iterated_layers: The number of layers that are applied again and again. It is 0 for a plain Transformer.
    """

    iterated_layers: int

    @abstractmethod
    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        """Tells the training loop which parts a model has, so that it can compile, shard and optimize them.

        Args:
            model: The model.
            recipe: The settings of the run, which give the weight decay.
            flops: The task's function from a step's metrics to the FLOPs for one item, such as a token.

        Returns:
            The description. Its `blocks` are all layers, each of which is compiled alone. `run_once` lists those that
            are not iterated, which can be sharded one by one. The `attractor` has optimizer settings of its own.
        """

    @abstractmethod
    def token_totals(self, output: Any, is_counted: Tensor) -> dict[str, Tensor]:
        """Collects the statistics of one forward pass.

        Args:
            output: The model's output.
            is_counted: Marks the tokens that count, with shape `(batch, length)`.

        Returns:
            Tensors by name. The sum of each is that statistic's total over the counted tokens.
        """

    @abstractmethod
    def flops(self, length: int, means: dict[str, float], fixed_iterations: bool) -> float:
        """Counts the FLOPs of training on one token.

        Args:
            length: The number of tokens in a row.
            means: The means of the statistics of `token_totals`, such as `solver_iterations`.
            fixed_iterations: Whether the solver runs a fixed number of iterations, and not to a tolerance.

        Returns:
            The FLOPs of the forward and the backward pass.
        """

    @abstractmethod
    def expected_means(self, recipe: TextRecipe) -> dict[str, float]:
        """Returns the `means` for `flops`, as far as they can be told before a run of `recipe`."""

    @abstractmethod
    def expected_iterations(self, recipe: TextRecipe) -> ExpectedIterations:
        """Returns how often a step of `recipe` is expected to apply the iterated layers."""

    @abstractmethod
    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        """Estimates the memory that one token holds until the backward pass.

        Args:
            recipe: The settings of the run.
            layer: The bytes that one layer keeps for a token without activation checkpointing.
            plain_layer: The bytes for a layer that activation checkpointing applies to. They equal `layer` if the
                recipe has that off, and are fewer if it is on.

        Returns:
            The bytes over all layers and iterations.
        """

    def has_fixed_iterations(self, recipe: TextRecipe) -> bool:
        """Tells whether the training steps of `recipe` run the solver for a fixed number of iterations."""
        return False

    def check(self, recipe: TextRecipe) -> None:  # noqa: B027
        """Raises `ValueError` if `recipe` cannot train this model."""


def kind_of(config: DecoderConfig, recipe: LanguageRecipe | None = None) -> LanguageKind:
    """Finds the kind of a language model.

    Args:
        config: The model's configuration.
        recipe: The settings of the run. A model on a pretrained backbone needs them.

    Returns:
        The kind.

    Raises:
        ValueError: The configuration names a block or a loss that is not registered.
    """
    if isinstance(recipe, BackboneRecipe):
        return _GraftKind(config, recipe)
    if isinstance(config, BaselineConfig):
        return _BaselineKind(config)
    return _AttractorKind(config)


class _AttractorKind(LanguageKind):
    """This kind is a backbone of our own layers, followed by an attractor. `LanguageKind` documents the methods."""

    def __init__(self, config: Any) -> None:
        self.config: AttractorConfig = config
        self.iterated_layers = config.num_attractor_layers
        with torch.device("meta"):
            # The FLOPs are counted from its matrices, since the configuration does not describe a user's own block.
            self._weightless_attractor = Attractor(config, range(config.num_backbone_layers, config.num_hidden_layers))
        for name in config.extra_losses or ():
            LOSSES[name]  # Looking a loss up refuses an unknown one, before any work is done.

    def _training_solver(self, recipe: TextRecipe) -> SolverSettings:
        """Returns the model's solver settings, with the recipe's overrides for training steps."""
        return self.config.solver_settings(
            solver_tol=recipe.train_solver_tol, solver_max_iter=recipe.train_solver_max_iter
        )

    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        """Describes the backbone's layers as running once, and the attractor's as iterated."""
        backbone_layers = list(model.model.layers)
        attractor = model.model.attractor
        attractor_layers = [] if attractor is None else attractor.layers
        return ModelDescription(
            blocks=[*backbone_layers, *attractor_layers],
            run_once=backbone_layers,
            attractor=attractor,
            matrix_decay=recipe.muon_weight_decay,
            flops=flops,
        )

    def token_totals(self, output: Any, is_counted: Tensor) -> dict[str, Tensor]:
        """Collects the solver's statistics, and separates the penalties from the loss."""
        totals = dict(zip(SOLVER_STATISTICS, solver_totals(output, is_counted), strict=True))
        if output.auxiliary_loss is not None:
            # The logged loss leaves the penalties out, so that recipes can be compared by it.
            totals["loss"] = (output.loss - output.auxiliary_loss).detach()
            totals["auxiliary_loss"] = output.auxiliary_loss.detach()
        if output.adjoint_iterations is not None:
            # The backward pass has yet to write this count. `expand` repeats it for each token without copying it, so
            # the sum, which is taken after that pass, sees the final value.
            totals["adjoint_iterations"] = output.adjoint_iterations.expand(int(is_counted.sum()))
        return totals

    def flops(self, length: int, means: dict[str, float], fixed_iterations: bool) -> float:
        """Counts the backbone, the head and the solve."""
        iterations = means["solver_iterations"]
        adjoint_iterations = means.get("adjoint_iterations", 0)
        return attractor_flops(self._weightless_attractor, length, iterations, adjoint_iterations, fixed_iterations)

    def expected_means(self, recipe: TextRecipe) -> dict[str, float]:
        """Assumes that an implicit gradient takes as many iterations as the forward solve, up to its own cap."""
        iterations = self.expected_iterations(recipe).total
        return {"solver_iterations": iterations, "adjoint_iterations": min(iterations, self.config.adjoint_max_iter)}

    def expected_iterations(self, recipe: TextRecipe) -> ExpectedIterations:
        """Assumes `ASSUMED_ITERATIONS` within the solver's limits, unless the count is fixed.

        The gradient "unrolled" records every iteration, "truncated" the last few, "phantom" a few damped steps from the
        fixed point, and the others just one.
        """
        solver = self._training_solver(recipe)
        if solver.tol == 0:
            iterations = solver.max_iter
        else:
            iterations = min(solver.max_iter, max(solver.min_iter, ASSUMED_ITERATIONS))
        recorded_by_gradient = {
            "phantom": self.config.phantom_steps,
            "truncated": min(iterations, self.config.truncated_steps),
            "unrolled": iterations,
        }
        return ExpectedIterations(iterations, recorded_by_gradient.get(self.config.gradient, 1))

    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        """Adds up the backbone, the recorded iterations, and the states and residuals that Anderson mixing keeps."""
        config = self.config
        backbone = config.num_backbone_layers * plain_layer
        attractor = self.expected_iterations(recipe).recorded * self.iterated_layers * layer
        anderson_history = 2 * config.anderson_window * _FLOAT32_BYTES * config.hidden_size
        return backbone + attractor + anderson_history

    def has_fixed_iterations(self, recipe: TextRecipe) -> bool:
        """Tells whether training solves with a tolerance of 0."""
        return self._training_solver(recipe).tol == 0

    def check(self, recipe: TextRecipe) -> None:
        """Refuses to train an attractor that never runs."""
        if self.iterated_layers and self._training_solver(recipe).max_iter == 0:
            raise ValueError(
                "With solver_max_iter=0 the attractor would never train. Set num_attractor_layers=0 instead."
            )


class _GraftKind(_AttractorKind):
    """This kind is an attractor on a pretrained backbone of any architecture. `LanguageKind` documents the methods."""

    def __init__(self, config: Any, recipe: BackboneRecipe) -> None:
        super().__init__(config)
        self._recipe = recipe

    @cached_property
    def _weightless_model(self) -> Any:
        """The whole model on the meta device, from which the backbone's FLOPs are counted."""
        return weightless_graft(self._recipe, deepcopy(self.config))

    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        """Describes all the added parts as the attractor, and gives the backbone its own learning rate."""
        # transformers derives the decoder layer of every architecture from this class.
        backbone_layers = [module for module in model.model.modules() if isinstance(module, GradientCheckpointingLayer)]
        attractor = model.model.attractor
        attractor_layers = [] if attractor is None else attractor.layers
        return ModelDescription(
            blocks=[*backbone_layers, *attractor_layers],
            run_once=backbone_layers,
            attractor=nn.ModuleList(model.added_parts()),
            matrix_decay=recipe.weight_decay,
            flops=flops,
            backbone_learning_rate=self._recipe.backbone_rate,
            may_have_unused_weights=self._recipe.backbone_training == "full",
        )

    def flops(self, length: int, means: dict[str, float], fixed_iterations: bool) -> float:
        """Counts the pretrained backbone, the added parts and the solve."""
        iterations = means["solver_iterations"]
        adjoint_iterations = means.get("adjoint_iterations", 0)
        solve = solve_flops(self._weightless_attractor, length, iterations, adjoint_iterations, fixed_iterations)
        return graft_flops(self._weightless_model, length) + solve

    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        """Adds the pretrained backbone's activations to the attractor's."""
        backbone_config = self.config.get_text_config()
        width = backbone_config.hidden_size
        inner_width = getattr(backbone_config, "intermediate_size", None) or 2 * width
        # A layer keeps about twelve tensors of its width, and a gated MLP keeps three of its inner width.
        backbone_layer = _FLOAT32_BYTES * (12 * width + 3 * inner_width)

        # Even a layer that keeps nothing, because it is frozen or will be recomputed, has them for a moment.
        backbone = backbone_layer
        if self._recipe.backbone_training != "frozen":
            kept_per_layer = _FLOAT32_BYTES * width if recipe.activation_checkpointing else backbone_layer
            backbone += backbone_config.num_hidden_layers * kept_per_layer
        return backbone + super().activation_bytes(recipe, layer, plain_layer)


class _BaselineKind(LanguageKind):
    """This kind is a Transformer with three groups of layers in turn: a prelude, a core that may loop, and a coda.

    `LanguageKind` documents the methods.
    """

    def __init__(self, config: BaselineConfig) -> None:
        self.config = config
        self.iterated_layers = config.num_core_layers

    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        """Describes the prelude and the coda as running once. A baseline has no attractor."""
        layers = list(model.model.layers)
        core_start = self.config.num_prelude_layers
        core_stop = core_start + self.iterated_layers
        return ModelDescription(
            blocks=layers,
            run_once=layers[:core_start] + layers[core_stop:],
            attractor=None,
            matrix_decay=recipe.muon_weight_decay,
            flops=flops,
        )

    def token_totals(self, output: Any, is_counted: Tensor) -> dict[str, Tensor]:
        """Collects how often the core was looped, which may differ from row to row.

        `backprop_loops` counts only the loops that the gradient goes through.
        """
        if output.loops is None:
            return {}
        tokens_per_row = is_counted.sum(dim=1)
        backprop_loops = output.loops.clamp_max(self.config.num_backprop_loops)
        return {
            "loops": (output.loops * tokens_per_row).sum(),
            "backprop_loops": (backprop_loops * tokens_per_row).sum(),
        }

    def flops(self, length: int, means: dict[str, float], fixed_iterations: bool) -> float:
        """Counts the layers that run once, and the core for each loop."""
        return baseline_flops(self.config, length, means.get("loops", 0), means.get("backprop_loops", 0))

    def expected_means(self, recipe: TextRecipe) -> dict[str, float]:
        """Returns the configured numbers of loops."""
        expected = self.expected_iterations(recipe)
        return {"loops": expected.total, "backprop_loops": expected.recorded}

    def expected_iterations(self, recipe: TextRecipe) -> ExpectedIterations:
        """Returns the configured numbers of loops."""
        return ExpectedIterations(self.config.num_loops, min(self.config.num_loops, self.config.num_backprop_loops))

    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        """Counts every layer once, and the core again for each further loop that is recorded."""
        further_loops = self.expected_iterations(recipe).recorded - 1
        return (self.config.num_distinct_layers + further_loops * self.iterated_layers) * plain_layer
