"""The grid model: a learned start, supervision steps that each solve for a fixed point, and two heads."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from .configuration_attractor_grid import SOLVE_SETTINGS, AttractorGridConfig
from .configuration_common import SOLVER_ARGUMENTS
from .extensions import did_you_mean
from .grid_networks import BranchOutput, Prefix, build_network
from .grid_relaxation import Flow, Relaxation, RelaxationNetwork
from .grid_solving import GridSolution, GridStep, Network, take_steps
from .layers import at_least_float32
from .processing_attractor_grid import AttractorGridProcessor  # noqa: F401  (so that its file is saved with a model)
from .saving import ReplacingModel
from .solver import SolverChoice, rounding_floor


@dataclass
class GridOutput(ModelOutput):
    """One supervision step. Fields are (batch,) unless they say otherwise.

    Args:
        logits: (batch, height, width, vocabulary).
        halting_logits: Above 0 if the model expects every cell to be right.
        state: The latents, detached, to pass to the next step.
        solver_iterations: Applications of the network.
        solver_residual: `‖F(s) - s‖ / ‖s‖` in the last pass.
        solver_converged: That residual is within the tolerance, or as small as rounding allows.
        solver_at_floor: It is the second of those, and not the first.
    """

    loss: Tensor | None = None
    logits: Tensor | None = None
    halting_logits: Tensor | None = None
    state: Tensor | None = None
    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    solver_at_floor: Tensor | None = None


def stablemax_logits(logits: Tensor) -> Tensor:
    """Their softmax is stablemax (Prieto et al., 2025), which grows linearly where softmax grows exponentially."""
    return torch.where(logits >= 0, logits.clamp_min(0).log1p(), -(-logits).clamp_min(0).log1p())


class AttractorForGridReasoning(ReplacingModel):
    """`forward` takes one supervision step. `solve` takes steps until the puzzle is solved or the budget is spent."""

    config: AttractorGridConfig
    _supports_sdpa = True

    def __init__(self, config: AttractorGridConfig) -> None:
        config.check()  # `from_pretrained` sets its overrides after the configuration has checked itself
        super().__init__(config)
        self.attractor = build_network(config)
        start = torch.zeros(1 if config.fixed_point == "single" else 2, config.hidden_size)
        self.start = nn.Parameter(start) if config.learned_start else nn.Buffer(start)
        self.halting_head = nn.Linear(config.hidden_size, 1)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        local = not self.config.sees_all_cells
        if module is self:
            init.normal_(self.start, std=0.0 if local else 1.0)
        elif isinstance(module, Relaxation | Flow | RelaxationNetwork):
            module.reset_parameters()
        elif isinstance(module, Prefix):
            init.zeros_(module.weight)
        elif module is self.halting_head:
            init.zeros_(module.weight)
            init.constant_(module.bias, -5.0)  # no puzzle halts before the head has learned anything
        elif isinstance(module, nn.Linear | nn.Embedding):
            # A clamped state is not normalized, so its layers start smaller.
            scale = self.config.attractor_output_scale if isinstance(module, BranchOutput) else 1
            init.normal_(module.weight, std=scale * (module.weight.shape[1] * (3 if local else 1)) ** -0.5)
            if isinstance(module, nn.Linear) and module.bias is not None:
                init.zeros_(module.bias)

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor,
        labels: Tensor | None = None,
        state: Tensor | None = None,
        fresh: Tensor | None = None,
        num_items_in_batch: int | Tensor | None = None,
        sharpness: float = 1.0,
        observer: Callable[[Tensor], None] | None = None,
        solver: SolverChoice | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
        residual_observer: Callable[[Tensor], None] | None = None,
        relaxed: Tensor | None = None,
        step_config: AttractorGridConfig | None = None,
    ) -> GridOutput:
        """`input_ids` and `labels` are (batch, height, width).

        `state` is the previous step's. Without it, and in the rows that `fresh` (batch,) marks, the learned start
        is used. The loss is a mean over puzzles, or their sum divided by `num_items_in_batch`. `observer` is
        given the logits after each update of the answer, and `residual_observer` the residuals (batch,) after each
        pass. A relaxation network first solves for its distances, unless `relaxed` has them. `step_config` is this
        model's configuration with other numbers of passes, as `cut_to` makes it.
        """
        self._check_input(input_ids)
        config = step_config or self.config
        settings = config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        x, network, update_answer = self._networks(input_ids, sharpness, relaxed)
        start = self.attractor.spread(self.start) + torch.zeros_like(at_least_float32(x))[:, None]
        if state is not None:
            fresh = input_ids.new_zeros(len(x), dtype=torch.bool) if fresh is None else fresh
            if self.training and config.training_noise:
                state = torch.add(state, torch.randn_like(state), alpha=config.training_noise)
            start = torch.where(fresh[:, None, None, None, None], start, state)

        floor = rounding_floor(x.dtype, x.device)

        def answer_network(latent: Tensor) -> Tensor:
            answer = update_answer(latent)
            if observer is not None:
                observer(self.attractor.read(answer, input_ids)[0])
            return answer

        penalized = self.training and config.jacobian_penalty > 0
        settled = GridStep(config, settings, floor, penalized, network, answer_network, residual_observer)(x, start)
        logits, pooled = self.attractor.read(settled.value[:, -1], input_ids)
        logits, halting_logits = at_least_float32(logits), at_least_float32(self.halting_head(pooled))[:, 0]

        loss = None
        if labels is not None:
            losses = self._losses(logits, halting_logits, labels)
            if config.guess_temperature:
                # After a wrong guess, the labels are not the answer to these clues.
                losses = losses * ((input_ids == 0) | (input_ids == labels)).all(dim=(1, 2))
            losses = losses if settled.penalty is None else losses + config.jacobian_penalty * settled.penalty
            if self.training and settled.residual_penalty is not None:
                right = (logits.argmax(-1) == labels).all(dim=(1, 2))
                losses = losses + config.residual_penalty * self._residual_losses(settled.residual_penalty, right)
            loss = losses.sum() / (len(losses) if num_items_in_batch is None else num_items_in_batch)
        return GridOutput(
            loss=loss,
            logits=logits,
            halting_logits=halting_logits,
            state=settled.value.detach(),
            solver_iterations=config.step_calls(settled.passes),
            solver_residual=settled.residual,
            solver_converged=settled.residual <= max(settings.tol, floor),
            solver_at_floor=(settled.residual <= floor) & (settled.residual > settings.tol),
        )

    def _networks(self, input_ids: Tensor, sharpness: float, relaxed: Tensor | None) -> tuple[Tensor, Network, Network]:
        """What is added to the latent, N, and the network that updates the answer."""
        attractor = self.attractor
        if isinstance(attractor, RelaxationNetwork):
            relaxed = attractor.relaxation(input_ids, self.config.max_calls).value if relaxed is None else relaxed
            network = attractor.flow(input_ids, relaxed)
            return self.start.new_zeros(*input_ids.shape, self.config.hidden_size), network, network
        x = attractor.embed(input_ids)
        answer_layers = attractor.answer_layers if self.config.separate_answer_network else attractor.layers
        return x, attractor.bound_to(attractor.layers, x, sharpness), attractor.bound_to(answer_layers, x, sharpness)

    def _check_input(self, input_ids: Tensor) -> None:
        shape = "(batch, 9, 9)" if self.config.puzzle == "sudoku" else "(batch, height, width)"
        if input_ids.ndim != 3 or not input_ids.numel() or ("9" in shape and input_ids.shape[1:] != (9, 9)):
            raise ValueError(f"input_ids must be {shape}, as the processor makes them, not {tuple(input_ids.shape)}.")
        if (positions := self.config.mixer_positions) and (
            cells := positions - self.config.prefix_positions
        ) != input_ids[0].numel():
            raise ValueError(f"This mixer takes grids of {cells} cells only, and these have {input_ids[0].numel()}.")

    def _losses(self, logits: Tensor, halting_logits: Tensor, labels: Tensor) -> Tensor:
        scores = stablemax_logits(logits) if self.config.cross_entropy == "stablemax" else logits
        cells = F.cross_entropy(scores.flatten(0, 2), labels.flatten(), reduction="none").view(len(labels), -1)
        all_right = (logits.argmax(-1) == labels).all(dim=(1, 2)).to(logits.dtype)
        halting = F.binary_cross_entropy_with_logits(halting_logits, all_right, reduction="none")
        return cells.mean(dim=1) + self.config.halting_weight * halting

    def _residual_losses(self, squared: Tensor, right: Tensor) -> Tensor:
        if not self.config.wrong_residual:
            return squared
        shortfall = F.relu(self.config.wrong_residual - squared.clamp_min(1e-12).sqrt())
        return torch.where(right, squared, shortfall.square())

    @torch.no_grad()
    def solve(
        self,
        input_ids: Tensor,
        stop_when_solved: bool = True,
        seed: int = 0,
        observer: Callable[[Tensor], None] | None = None,
        residual_observer: Callable[[Tensor], None] | None = None,
        **settings: Any,
    ) -> GridSolution:
        """`settings` override the configuration's `max_calls`, `noise`, `sharpness`, `guess_temperature`,
        `restart_steps`, `stop_when` and solver.

        The rules' check only tells a puzzle when to stop, and with `stop_when="converged"` not even that. Without
        `stop_when_solved`, nothing stops it short of the budget. All puzzles get the same noise, so an answer does not
        depend on the rest of the batch, except through rounding.
        """
        self._check_input(input_ids)
        if unknown := sorted(settings.keys() - (known := {*SOLVE_SETTINGS, *SOLVER_ARGUMENTS})):
            raise TypeError(f"{unknown[0]!r} is not an argument of solve.{did_you_mean(unknown[0], known)}")
        config = copy.copy(self.config)
        config.update({name: value for name, value in settings.items() if value is not None and name != "solver"})
        config.check()
        config.check_budget()

        relaxation = None
        if isinstance(self.attractor, RelaxationNetwork):
            config = config.cut_to(config.max_calls // 2)  # the distances need their share
            spare_calls = config.max_calls - config.most_step_calls(config.solver_max_iter)
            relaxation = self.attractor.relaxation(input_ids, spare_calls)
        config = config.cut_to(config.max_calls)
        options = {"sharpness": config.sharpness, "observer": observer, "residual_observer": residual_observer}
        step = partial(self.__call__, **options, solver=settings.get("solver"), step_config=config)
        return take_steps(step, config, input_ids, relaxation, stop_when_solved, seed)
