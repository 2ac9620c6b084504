"""Where training and its plan differ between an Attractor model and a baseline."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer

from attractor_eval.perplexity import SOLVER_STATISTICS, solver_totals
from modeling_attractor import AttractorConfig, BaselineConfig
from modeling_attractor.attractor import Attractor
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.extensions import LOSSES
from modeling_attractor.solver import SolverSettings

from ..loop.description import ModelDescription
from ..recipes.schema import BackboneRecipe, LanguageRecipe, TextRecipe
from .flops import attractor_flops, baseline_flops, graft_flops, solve_flops
from .grafts import weightless_graft

# Stands in for a count that only training reveals. The paper measures 8.4 at 60M.
ASSUMED_ITERATIONS = 8


def training_solver(recipe: TextRecipe, config: AttractorConfig) -> SolverSettings:
    return config.solver_settings(solver_tol=recipe.train_solver_tol, solver_max_iter=recipe.train_solver_max_iter)


class LanguageKind(ABC):
    iterated_layers: int

    @abstractmethod
    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription: ...

    @abstractmethod
    def token_totals(self, output: Any, counted: Tensor) -> dict[str, Tensor]:
        """What to sum over the `counted` (batch, length) tokens of a step."""

    @abstractmethod
    def flops(self, length: int, means: dict[str, float], fixed_passes: bool) -> float:
        """For one token, from the means of those sums."""

    @abstractmethod
    def expected_means(self, recipe: TextRecipe) -> dict[str, float]:
        """Those means, as far as they can be told before training."""

    @abstractmethod
    def expected_passes(self, recipe: TextRecipe) -> tuple[int, int]:
        """Of the iterated layers in a training step: how many in all, and how many are kept for the backward pass."""

    @abstractmethod
    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        """For one token, given those of a layer, and of one that activation checkpointing can reach."""

    def has_fixed_passes(self, recipe: TextRecipe) -> bool:
        return False

    def check(self, recipe: TextRecipe) -> None:  # noqa: B027
        """Raises if the recipe cannot train this model."""


class _Attractor(LanguageKind):
    def __init__(self, config: AttractorConfig) -> None:
        self.config, self.iterated_layers = config, config.num_attractor_layers
        with torch.device("meta"):
            self._weightless = Attractor(config, range(config.num_backbone_layers, config.num_hidden_layers))
        for name in config.extra_losses or ():
            LOSSES[name]  # an unknown one is refused before any work is done

    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        backbone, attractor = list(model.model.layers), model.model.attractor
        looped = [] if attractor is None else attractor.layers
        return ModelDescription([*backbone, *looped], backbone, attractor, recipe.muon_weight_decay, flops)

    def token_totals(self, output: Any, counted: Tensor) -> dict[str, Tensor]:
        totals = dict(zip(SOLVER_STATISTICS, solver_totals(output, counted), strict=True))
        if output.auxiliary_loss is not None:
            totals["loss"] = (output.loss - output.auxiliary_loss).detach()  # so that recipes can be compared
            totals["auxiliary_loss"] = output.auxiliary_loss.detach()
        if output.adjoint_iterations is not None:
            # A view, so that it shows what the backward pass will count.
            totals["adjoint_iterations"] = output.adjoint_iterations.expand(int(counted.sum()))
        return totals

    def flops(self, length: int, means: dict[str, float], fixed_passes: bool) -> float:
        adjoint = means.get("adjoint_iterations", 0)
        return attractor_flops(self._weightless, length, means["solver_iterations"], adjoint, fixed_passes)

    def expected_means(self, recipe: TextRecipe) -> dict[str, float]:
        passes = self.expected_passes(recipe)[0]
        return {"solver_iterations": passes, "adjoint_iterations": min(passes, self.config.adjoint_max_iter)}

    def expected_passes(self, recipe: TextRecipe) -> tuple[int, int]:
        config, solver = self.config, training_solver(recipe, self.config)
        passes = solver.max_iter if solver.tol == 0 else min(solver.max_iter, max(solver.min_iter, ASSUMED_ITERATIONS))
        kept = {"phantom": config.phantom_steps, "truncated": min(passes, config.truncated_steps), "unrolled": passes}
        return passes, kept.get(config.gradient, 1)

    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        config, kept = self.config, self.expected_passes(recipe)[1]
        history = 2 * config.anderson_window * 4 * config.hidden_size
        return config.num_backbone_layers * plain_layer + kept * self.iterated_layers * layer + history

    def has_fixed_passes(self, recipe: TextRecipe) -> bool:
        return training_solver(recipe, self.config).tol == 0

    def check(self, recipe: TextRecipe) -> None:
        if self.iterated_layers and training_solver(recipe, self.config).max_iter == 0:
            raise ValueError(
                "With solver_max_iter=0 the attractor would never train. Set num_attractor_layers=0 instead."
            )


class _Graft(_Attractor):
    def __init__(self, config: Any, recipe: BackboneRecipe) -> None:
        super().__init__(config)
        self._recipe = recipe

    @cached_property
    def _model(self) -> Any:
        return weightless_graft(self._recipe, deepcopy(self.config))

    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        base = model.model
        once = [module for module in base.modules() if isinstance(module, GradientCheckpointingLayer)]
        looped = [] if base.attractor is None else base.attractor.layers
        added = nn.ModuleList(model.added_parts())
        return ModelDescription([*once, *looped], once, added, recipe.weight_decay, flops, self._recipe.backbone_rate)

    def flops(self, length: int, means: dict[str, float], fixed_passes: bool) -> float:
        passes = means["solver_iterations"], means.get("adjoint_iterations", 0)
        return graft_flops(self._model, length) + solve_flops(self._weightless, length, *passes, fixed_passes)

    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        text = self.config.get_text_config()
        # A gated MLP keeps three tensors of its inner width. A frozen layer keeps nothing, but has them for a moment.
        theirs = 4 * (12 * text.hidden_size + 3 * (getattr(text, "intermediate_size", None) or 2 * text.hidden_size))
        kept = 4 * text.hidden_size if recipe.activation_checkpointing else theirs
        backbone = theirs + (self._recipe.backbone_training != "frozen") * text.num_hidden_layers * kept
        return backbone + super().activation_bytes(recipe, layer, plain_layer)


class _Baseline(LanguageKind):
    def __init__(self, config: BaselineConfig) -> None:
        self.config, self.iterated_layers = config, config.num_core_layers

    def describe(self, model: Any, recipe: LanguageRecipe, flops: Callable[..., float]) -> ModelDescription:
        layers, first = list(model.model.layers), self.config.num_prelude_layers
        run_once = layers[:first] + layers[first + self.iterated_layers :]
        return ModelDescription(layers, run_once, None, recipe.muon_weight_decay, flops)

    def token_totals(self, output: Any, counted: Tensor) -> dict[str, Tensor]:
        if output.loops is None:
            return {}
        loops = {"loops": output.loops, "backprop_loops": output.loops.clamp_max(self.config.num_backprop_loops)}
        return {name: (each * counted.sum(dim=1)).sum() for name, each in loops.items()}

    def flops(self, length: int, means: dict[str, float], fixed_passes: bool) -> float:
        return baseline_flops(self.config, length, means.get("loops", 0), means.get("backprop_loops", 0))

    def expected_means(self, recipe: TextRecipe) -> dict[str, float]:
        return dict(zip(("loops", "backprop_loops"), self.expected_passes(recipe), strict=True))

    def expected_passes(self, recipe: TextRecipe) -> tuple[int, int]:
        return self.config.num_loops, min(self.config.num_loops, self.config.num_backprop_loops)

    def activation_bytes(self, recipe: TextRecipe, layer: int, plain_layer: int) -> int:
        kept = self.expected_passes(recipe)[1]
        return (self.config.num_distinct_layers + (kept - 1) * self.iterated_layers) * plain_layer


_KINDS: dict[str, Any] = {AttractorConfig.model_type: _Attractor, BaselineConfig.model_type: _Baseline}


def kind_of(config: DecoderConfig, recipe: LanguageRecipe | None = None) -> LanguageKind:
    if isinstance(recipe, BackboneRecipe):
        return _Graft(config, recipe)
    return _KINDS[config.model_type](config)
