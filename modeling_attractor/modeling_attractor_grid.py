"""The grid model: a learned start, supervision steps that each solve for a fixed point, and two heads."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import PreTrainedModel
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from .configuration_attractor_grid import SOLVE_SETTINGS, AttractorGridConfig
from .configuration_checked import did_you_mean
from .configuration_solver import SOLVER_ARGUMENTS
from .grid_networks import build_network
from .grid_rules import obeys_rules
from .grid_step import GridStep
from .layers import at_least_float32
from .processing_attractor_grid import AttractorGridProcessor  # noqa: F401  (so that its file is saved with a model)
from .solver import rounding_floor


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
    """

    loss: Tensor | None = None
    logits: Tensor | None = None
    halting_logits: Tensor | None = None
    state: Tensor | None = None
    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None


@dataclass
class GridSolution(ModelOutput):
    """What `solve` returns. Fields are (batch,) unless they say otherwise.

    Args:
        answers: (batch, height, width) token ids: the last answer, solved or not.
        solved: The answer keeps the clues and obeys the rules.
        iterations: Applications of the network, over all steps and restarts.
        solver_residual, solver_converged: Of the last step.
        step_answers: (steps, batch, height, width): the answer after each supervision step.
        step_iterations: (steps, batch): `iterations` after each of them.
    """

    answers: Tensor | None = None
    solved: Tensor | None = None
    iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    step_answers: Tensor | None = None
    step_iterations: Tensor | None = None


def stablemax_logits(logits: Tensor) -> Tensor:
    """Their softmax is stablemax (Prieto et al., 2025), which grows linearly where softmax grows exponentially."""
    return torch.where(logits >= 0, logits.clamp_min(0).log1p(), -(-logits).clamp_min(0).log1p())


class AttractorForGridReasoning(PreTrainedModel):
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
        local = self.config.network == "local"
        if module is self:
            init.normal_(self.start, std=0.0 if local else 1.0)
        elif module is self.halting_head:
            init.zeros_(module.weight)
            init.constant_(module.bias, -5.0)  # no puzzle halts before the head has learned anything
        elif isinstance(module, nn.Linear | nn.Embedding):
            # A clamped state is not normalized, so its layers start smaller.
            init.normal_(module.weight, std=(module.weight.shape[1] * (3 if local else 1)) ** -0.5)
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
        solver: str | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
    ) -> GridOutput:
        """`input_ids` and `labels` are (batch, height, width).

        `state` is the previous step's. Without it, and in the rows that `fresh` (batch,) marks, the learned start
        is used. The loss is a mean over puzzles, or their sum divided by `num_items_in_batch`. `observer` is
        given the logits after each update of the answer.
        """
        self._check_input(input_ids)
        config, settings = (
            self.config,
            self.config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter),
        )
        x = self.attractor.embed(input_ids)
        start = self.attractor.spread(self.start) + torch.zeros_like(at_least_float32(x))[:, None]
        if state is not None:
            fresh = input_ids.new_zeros(len(x), dtype=torch.bool) if fresh is None else fresh
            if self.training and config.training_noise:
                state = torch.add(state, torch.randn_like(state), alpha=config.training_noise)
            start = torch.where(fresh[:, None, None, None, None], start, state)

        floor = rounding_floor(x.dtype, x.device)
        network = update_answer = self.attractor.bound_to(self.attractor.layers, x, sharpness)
        if config.separate_answer_network:
            update_answer = self.attractor.bound_to(self.attractor.answer_layers, x, sharpness)

        def answer_network(latent: Tensor) -> Tensor:
            answer = update_answer(latent)
            if observer is not None:
                observer(self.attractor.read(answer)[0])
            return answer

        penalized = self.training and config.jacobian_penalty > 0
        settled = GridStep(config, settings, floor, penalized, network, answer_network)(x, start)
        logits, pooled = self.attractor.read(settled.value[:, -1])
        logits, halting_logits = at_least_float32(logits), at_least_float32(self.halting_head(pooled))[:, 0]

        loss = None
        if labels is not None:
            losses = self._losses(logits, halting_logits, labels)
            losses = losses if settled.penalty is None else losses + config.jacobian_penalty * settled.penalty
            if self.training and settled.residual_penalty is not None:
                losses = losses + config.residual_penalty * settled.residual_penalty
            loss = losses.sum() / (len(losses) if num_items_in_batch is None else num_items_in_batch)
        return GridOutput(
            loss=loss,
            logits=logits,
            halting_logits=halting_logits,
            state=settled.value.detach(),
            solver_iterations=config.step_calls(settled.passes),
            solver_residual=settled.residual,
            solver_converged=settled.residual <= max(settings.tol, floor),
        )

    def _check_input(self, input_ids: Tensor) -> None:
        shape = "(batch, 9, 9)" if self.config.puzzle == "sudoku" else "(batch, height, width)"
        if input_ids.ndim != 3 or not input_ids.numel() or ("9" in shape and input_ids.shape[1:] != (9, 9)):
            raise ValueError(f"input_ids must be {shape}, as the processor makes them, not {tuple(input_ids.shape)}.")

    def _losses(self, logits: Tensor, halting_logits: Tensor, labels: Tensor) -> Tensor:
        scores = stablemax_logits(logits) if self.config.cross_entropy == "stablemax" else logits
        cells = F.cross_entropy(scores.flatten(0, 2), labels.flatten(), reduction="none").view(len(labels), -1)
        all_right = (logits.argmax(-1) == labels).all(dim=(1, 2)).to(logits.dtype)
        halting = F.binary_cross_entropy_with_logits(halting_logits, all_right, reduction="none")
        return cells.mean(dim=1) + self.config.halting_weight * halting

    @torch.no_grad()
    def solve(
        self,
        input_ids: Tensor,
        stop_when_solved: bool = True,
        seed: int = 0,
        observer: Callable[[Tensor], None] | None = None,
        **settings: Any,
    ) -> GridSolution:
        """`settings` override the configuration's `max_calls`, `noise`, `sharpness`, `restart_steps` and solver.

        The rules' check only tells a puzzle when to stop. All puzzles get the same noise, so an answer does not
        depend on the rest of the batch, except through rounding.
        """
        self._check_input(input_ids)
        if unknown := sorted(settings.keys() - (known := {*SOLVE_SETTINGS, *SOLVER_ARGUMENTS})):
            raise TypeError(f"{unknown[0]!r} is not an argument of solve.{did_you_mean(unknown[0], known)}")
        config = copy.copy(self.config)
        config.update({name: value for name, value in settings.items() if value is not None})
        solver = {name: getattr(config, name) for name in SOLVER_ARGUMENTS}
        config.check()
        config.check_budget()
        step_calls = config.most_step_calls(config.solver_max_iter)

        generator = torch.Generator().manual_seed(seed)
        running, state = torch.arange(len(input_ids), device=input_ids.device), None
        answers, iterations = input_ids.clone(), torch.zeros_like(running)
        residual = torch.zeros_like(running, dtype=torch.float32)
        solved, converged = (torch.zeros_like(running, dtype=torch.bool) for _ in range(2))
        history: list[tuple[Tensor, Tensor]] = []
        while len(running):
            if config.restart_steps and len(history) % config.restart_steps == 0:
                state = None
            elif config.noise and state is not None:
                state = state + config.noise * torch.randn(state.shape[1:], generator=generator).to(state)
            output = self(input_ids[running], state=state, sharpness=config.sharpness, observer=observer, **solver)
            answers[running] = output.logits.argmax(-1)
            iterations[running] += output.solver_iterations
            residual[running], converged[running] = output.solver_residual.float(), output.solver_converged
            solved[running] = obeys_rules(input_ids[running], answers[running], config.puzzle)
            history.append((answers.to(torch.uint8), iterations.clone()))
            goes_on = (iterations[running] + step_calls <= config.max_calls) & ~(solved[running] & stop_when_solved)
            running, state = running[goes_on], output.state[goes_on]
        step_answers, step_iterations = (torch.stack(part) for part in zip(*history, strict=True))
        return GridSolution(answers, solved, iterations, residual, converged, step_answers, step_iterations)
