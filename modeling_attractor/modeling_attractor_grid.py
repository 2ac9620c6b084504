"""Defines the grid model, which fills in a whole Sudoku or maze by solving for a fixed point.

The model has no backbone. With the embedded puzzle x, one network N updates a latent z and an answer y:

    z ← N(z + y + x)
    y ← N(y + z)

The pair is the *state* s, and one such update is the *map* F. A *supervision step* moves the state toward a fixed
point, and then reads out an answer, on which training takes a loss. The next step goes on from that state, detached.
`SupervisionStep` does the solving. `AttractorForGridReasoning` adds the initial state, the heads and the loss: its
`forward` is one supervision step, and its `solve` repeats such steps through `SolveLoop`.

An *iteration* applies the solver's map once. A *network call* applies N once, so an iteration over both z and y makes
two. The model's outputs report network calls.

The solver calls a guess s a *point*, and F(s) its *image*. A *damped* iteration moves only `phantom_damping` of the way
from the one to the other. The *phantom* gradient backpropagates through just the damped iterations that follow a solve.
The *halting head* is a linear layer that predicts whether a whole answer is right, so that the puzzle needs no further
step.

With `network="relaxation"`, which is for mazes, there are two solves. The *relaxation* first finds learned distances
across the maze. The map then spreads a *flow* from the start along those distances, which marks the path.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from .configuration_attractor_grid import SOLVE_SETTINGS, AttractorGridConfig
from .configuration_common import SOLVER_ARGUMENTS
from .extensions import did_you_mean
from .gradients import GradientSettings, jacobian_penalty, residual_penalty, solve
from .grid_networks import BranchOutput, NetworkFunction, PrefixEmbedding, build_network
from .grid_puzzles import keeps_clues
from .grid_relaxation import Flow, Relaxation, RelaxationNetwork
from .grid_solving import GridSolution, SolveLoop
from .layers import at_least_float32
from .processing_attractor_grid import AttractorGridProcessor  # noqa: F401  (so that its file is saved with a model)
from .saving import ReplacingModel
from .solver import Solution, SolverChoice, SolverSettings, relative_size, rounding_floor

# A callback that is shown a tensor while the model runs.
Observer = Callable[[Tensor], None]

# These gradients are taken at the final state alone, and not through the iterations that led there.
_EQUILIBRIUM_GRADIENTS = ("one_step", "neumann", "implicit")
# With this bias, no puzzle halts before the halting head has learned anything.
_INITIAL_HALTING_BIAS = -5.0


class StepResult(NamedTuple):
    """Holds the outcome of a supervision step, or of one solve within it.

    Args:
        state: The final state, with its graph.
        iterations: The number of iterations, damped ones included, of shape (batch,).
        residual: `‖F(s) - s‖ / ‖s‖` in the last iteration, of shape (batch,).
        jacobian_penalty: An estimate of the squared norm of F's Jacobian, of shape (batch,), if it was asked for.
        squared_residual: The square of `residual`, with a graph, if the configuration has a `residual_penalty`.
    """

    state: Tensor
    iterations: Tensor
    residual: Tensor
    jacobian_penalty: Tensor | None
    squared_residual: Tensor | None


@dataclass(frozen=True)
class SupervisionStep:
    """Takes a state to its fixed point, in the way that `config.fixed_point` names.

    `"joint"` solves for z and y together. `"latent"` solves for z and then updates y once, which is one *cycle*.
    `"single"` has no y, and solves `z = N(z + x)`.

    Args:
        config: The model's configuration.
        solver: The solver and its budget.
        floor: The relative residual below which a solve that stalls is put down to rounding.
        with_jacobian_penalty: Whether to estimate the Jacobian's norm at the final state.
        latent_network: The network N that updates z.
        answer_network: The network that updates the latent that the logits are read from: y, or z if there is no y.
        residual_observer: Is called after each iteration with the relative residuals, of shape (batch,).
    """

    config: AttractorGridConfig
    solver: SolverSettings
    floor: float
    with_jacobian_penalty: bool
    latent_network: NetworkFunction
    answer_network: NetworkFunction
    residual_observer: Observer | None

    def __call__(self, x: Tensor, state: Tensor) -> StepResult:
        """Takes the step.

        Args:
            x: The embedded puzzles, in the shape of one latent.
            state: The state to start from, of shape (batch, latents, ...). Here z and y both count as latents.
                With `fixed_point="single"` there is only z.

        Returns:
            The new state, of the same shape, and its diagnostics.
        """
        if self.config.fixed_point == "single":
            result = self._solve(lambda z: self.answer_network(z + x), state[:, 0])
            return result._replace(state=result.state[:, None])
        if self.config.fixed_point == "latent":
            return self._alternate(x, state)
        return self._solve(partial(self._update_both, x), state)

    def _update_latent(self, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Returns the next z."""
        return self.latent_network(z + y + x)

    def _update_both(self, x: Tensor, state: Tensor) -> Tensor:
        """Returns the next z and y, stacked as they are in `state`."""
        z, y = state.unbind(1)
        z = self._update_latent(x, y, z)
        y = self.answer_network(y + z)
        return torch.stack([z, y], dim=1)

    def _update_flat_answer(self, z: Tensor, flat_y: Tensor) -> Tensor:
        """Returns the next y, flattened as `flat_y` is. `_flatten` describes that shape."""
        return self.answer_network(flat_y.view_as(z) + z).reshape_as(flat_y)

    def _alternate(self, x: Tensor, state: Tensor) -> StepResult:
        """Solves for z and then updates y once, `latent_cycles` times over.

        Only the last cycle is differentiated, unless the gradient is unrolled, or is truncated further back.
        """
        z, y = state.unbind(1)
        iterations = torch.zeros(len(x), dtype=torch.long, device=x.device)
        iterations_per_cycle = self.solver.max_iter + self.config.phantom_steps
        for later_cycles in reversed(range(self.config.latent_cycles)):
            later_iterations = later_cycles * iterations_per_cycle
            result = self._solve(partial(self._update_latent, x, y), z, later_iterations)
            z = result.state
            iterations = iterations + result.iterations
            # As a solve of one iteration, this update gets a graph only if the gradient reaches back this far.
            update_answer = partial(self._update_flat_answer, z)
            updated = solve(update_answer, _flatten(y), _plain_iterations(1), self._gradient_before(later_iterations))
            y = updated.value.view_as(y)
        return result._replace(state=torch.stack([z, y], dim=1), iterations=iterations)

    def _solve(self, update: NetworkFunction, start: Tensor, later_iterations: int = 0) -> StepResult:
        """Solves `s = update(s)` from `start`, and then takes `phantom_steps` damped iterations.

        A puzzle is often far from converged when a step ends. So the damped iterations are part of the result in every
        gradient mode, and the phantom gradient belongs to the very state that the loss is taken at. `later_iterations`
        counts the iterations of the cycles that follow this one.
        """
        config = self.config
        flat_start = _flatten(start)
        flat_map = partial(self._apply_flat, update, start)
        gradient = self._gradient_before(later_iterations + config.phantom_steps)
        measure = _worst_residual_in_batch if config.tolerance_for == "batch" else relative_size
        solution = solve(flat_map, flat_start, self.solver, gradient, floor=self.floor, measure=measure)

        damped = self._damped_iterations(flat_map, self._damped_start(solution), flat_start, later_iterations)

        penalty = None
        if self.with_jacobian_penalty and not later_iterations and torch.is_grad_enabled():
            penalty = jacobian_penalty(flat_map, damped.point)[:, 0]
        # A damped iteration moves by only a share of F(s) - s, so its residual is scaled back up.
        squared_residual = None
        if config.residual_penalty:
            squared_residual = residual_penalty(damped)[:, 0] / config.phantom_damping**2
        return StepResult(
            state=damped.value.view_as(start),
            iterations=solution.iterations[:, 0] + config.phantom_steps,
            residual=damped.residual[:, 0] / config.phantom_damping,
            jacobian_penalty=penalty,
            squared_residual=squared_residual,
        )

    def _apply_flat(self, update: NetworkFunction, like: Tensor, point: Tensor) -> Tensor:
        """Applies `update`, which takes the shape of `like`, to a point in the solver's shape."""
        image = update(point.view_as(like)).reshape_as(point).to(point.dtype)
        if self.residual_observer is not None:
            residual = (image - point).norm(dim=-1) / point.norm(dim=-1)
            self.residual_observer(residual[:, 0])
        return image

    def _damped_start(self, solution: Solution) -> Tensor:
        """Returns the state that the damped iterations start from, as `phantom_start` says.

        That is the solve's last image, or the point that gave it. A point without a graph takes the image's gradient.
        """
        if self.config.phantom_start == "image":
            return solution.value
        if solution.point.requires_grad:
            return solution.point
        # The term in brackets is zero, and lends the point the gradient of its image.
        return solution.point + (solution.value - solution.value.detach())

    def _damped_iterations(
        self, flat_map: NetworkFunction, point: Tensor, step_start: Tensor, later_iterations: int
    ) -> Solution:
        """Takes `phantom_steps` damped iterations from `point`, which a solve reached from `step_start`.

        A gradient that is taken at the final state alone is attached here, in the step's last cycle. Any other gradient
        goes back through the iterations, as far as `_gradient_before` allows.
        """
        config = self.config
        settings = _plain_iterations(config.phantom_steps)

        def damped_map(point: Tensor) -> Tensor:
            image = flat_map(point)
            return image if config.phantom_damping == 1 else torch.lerp(point, image, config.phantom_damping)

        if later_iterations or config.gradient not in _EQUILIBRIUM_GRADIENTS:
            return solve(damped_map, point, settings, self._gradient_before(later_iterations))
        solution = solve(damped_map, point, settings, config.gradient_settings(), floor=self.floor)
        # A true equilibrium does not depend on its start, but DDP still expects a gradient for the learned start.
        return solution._replace(value=solution.value + 0 * step_start)

    def _gradient_before(self, later_iterations: int) -> GradientSettings:
        """Returns how to differentiate a run of iterations that is followed by `later_iterations` more.

        The gradient reaches back a fixed number of iterations from the end of the step. Those beyond its reach count as
        the identity, which is how the learned start gets a gradient.
        """
        gradient = self.config.gradient_settings()
        if gradient.mode == "unrolled":
            return gradient
        reach = {"truncated": gradient.truncated_steps, "phantom": gradient.phantom_steps}.get(gradient.mode, 1)
        return replace(gradient, mode="truncated", truncated_steps=max(0, reach - later_iterations), credit_start=True)


def _flatten(state: Tensor) -> Tensor:
    """Returns a state in the solver's shape, (batch, 1, everything else), so that a puzzle is solved as a whole."""
    return state.flatten(1)[:, None]


def _plain_iterations(count: int) -> SolverSettings:
    """Returns the settings that apply a map exactly `count` times."""
    return SolverSettings("picard", tol=0, max_iter=count)


def _worst_residual_in_batch(step: Tensor, point: Tensor) -> Tensor:
    """Gives every puzzle the batch's largest residual, relative to the image, as the authors' code does.

    This is the measure for `tolerance_for="batch"`, with which no puzzle stops before all have converged. `step` is
    F(s) - s.
    """
    return relative_size(step, point + step).amax().expand(point.shape[:2])


def stablemax_logits(logits: Tensor) -> Tensor:
    """Transforms logits so that their softmax is stablemax (Prieto et al., 2025).

    Stablemax weighs a class linearly in its logit, where softmax does so exponentially.

    Args:
        logits: Logits of any shape.

    Returns:
        `log(1 + x)` for each logit x of 0 or more, and `-log(1 - x)` for the others.
    """
    # The clamps keep the branch that is not taken finite, or its gradient would be NaN.
    return torch.where(logits >= 0, logits.clamp_min(0).log1p(), -(-logits).clamp_min(0).log1p())


@dataclass
class GridOutput(ModelOutput):
    """Holds the output of one supervision step. A field has the shape (batch,) unless it says otherwise.

    Args:
        loss: The loss, as one number, if `labels` were given.
        logits: The logits of each cell's symbol, of shape (batch, height, width, vocab_size).
        halting_logits: The halting head's output, which is above 0 if the model expects every cell to be right.
        state: The latents, detached, to pass to the next step. The shape is (batch, latents, ...).
        solver_iterations: The number of network calls.
        solver_residual: `‖F(s) - s‖ / ‖s‖` in the last iteration, for the state s and its map F.
        solver_converged: Whether that residual is within the tolerance, or as small as rounding allows.
        solver_at_floor: Whether it is as small as rounding allows, and yet not within the tolerance.
    """

    loss: Tensor | None = None
    logits: Tensor | None = None
    halting_logits: Tensor | None = None
    state: Tensor | None = None
    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    solver_at_floor: Tensor | None = None


class AttractorForGridReasoning(ReplacingModel):
    """Solves Sudoku or mazes by iterating one network to a fixed point.

    Call `solve` to get answers. It takes supervision steps until a puzzle is solved or its budget is spent. `forward`
    takes one such step, and is what training calls.

    Args:
        config: The model's configuration.

    Raises:
        ValueError: If the configuration has an impossible value.
    """

    config: AttractorGridConfig
    _supports_sdpa = True

    def __init__(self, config: AttractorGridConfig) -> None:
        config.check()  # `from_pretrained` sets its overrides after the configuration has checked itself
        super().__init__(config)
        self.attractor = build_network(config)
        # The initial state has one vector for each latent, which all positions share.
        num_latents = 1 if config.fixed_point == "single" else 2
        start = torch.zeros(num_latents, config.hidden_size)
        self.start = nn.Parameter(start) if config.learned_start else nn.Buffer(start)
        self.halting_head = nn.Linear(config.hidden_size, 1)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """Initializes one module's own weights."""
        # Only attention and the mixer see all cells in one layer. The other networks have no norms, so their state
        # starts at zero, and their weights at a third of the variance.
        is_normalized = self.config.sees_all_cells
        if module is self:
            init.normal_(self.start, std=1.0 if is_normalized else 0.0)
        elif isinstance(module, Relaxation | Flow | RelaxationNetwork):
            module.reset_parameters()
        elif isinstance(module, PrefixEmbedding):  # the learned input of an extra position before the cells
            init.zeros_(module.weight)
        elif module is self.halting_head:
            init.zeros_(module.weight)
            init.constant_(module.bias, _INITIAL_HALTING_BIAS)
        elif isinstance(module, nn.Linear | nn.Embedding):
            fan_in = module.weight.shape[1]
            inverse_variance = fan_in if is_normalized else 3 * fan_in
            # A `BranchOutput` is the last linear layer of a residual branch.
            scale = self.config.attractor_output_scale if isinstance(module, BranchOutput) else 1
            init.normal_(module.weight, std=scale * inverse_variance**-0.5)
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
        observer: Observer | None = None,
        solver: SolverChoice | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
        residual_observer: Observer | None = None,
        relaxed: Tensor | None = None,
        step_config: AttractorGridConfig | None = None,
    ) -> GridOutput:
        """Takes one supervision step.

        Args:
            input_ids: The puzzles, as token ids of shape (batch, height, width).
            labels: Their answers, of the same shape. With them, the output has a loss.
            state: The `state` of the previous step's output. Without it, the step starts from the initial state.
            fresh: Marks the rows that hold a new puzzle and so ignore `state`. It is boolean, of shape (batch,).
            num_items_in_batch: Divides the sum of the puzzles' losses. By default the loss is their mean.
            sharpness: Multiplies the logits of the softmaxes inside the network.
            observer: Is called with the logits after each update of the answer.
            solver: Overrides the configuration's `solver` for this call.
            solver_tol: Overrides the configuration's `solver_tol`.
            solver_max_iter: Overrides the configuration's `solver_max_iter`.
            solver_min_iter: Overrides the configuration's `solver_min_iter`.
            residual_observer: Is called after each iteration with the relative residuals, of shape (batch,).
            relaxed: With `network="relaxation"`, the distances across the mazes, if they are already known. Otherwise
                the network solves for them.
            step_config: Replaces the model's configuration for this step. `solve` passes a copy from `config.cut_to`,
                which lowers the numbers of iterations until a step fits a budget of network calls.

        Returns:
            A `GridOutput`, with the logits, the new state and the solver's diagnostics.

        Raises:
            ValueError: If `input_ids` has a shape that this model cannot take, or a solver setting is impossible.
        """
        self._check_input(input_ids)
        config = step_config or self.config
        settings = config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        x, latent_network, answer_network = self._input_and_networks(input_ids, sharpness, relaxed)
        if observer is not None:
            answer_network = self._observed(answer_network, observer, input_ids)
        start = self._starting_state(x, state, fresh, config.training_noise)

        floor = rounding_floor(x.dtype, x.device)
        with_penalty = self.training and config.jacobian_penalty > 0
        step = SupervisionStep(config, settings, floor, with_penalty, latent_network, answer_network, residual_observer)
        result = step(x, start)

        logits, pooled = self.attractor.read_out(result.state[:, -1], input_ids)
        logits = at_least_float32(logits)
        halting_logits = at_least_float32(self.halting_head(pooled))[:, 0]

        loss = None
        if labels is not None:
            losses = self._losses(config, input_ids, labels, logits, halting_logits, result)
            loss = losses.sum() / (len(losses) if num_items_in_batch is None else num_items_in_batch)
        return GridOutput(
            loss=loss,
            logits=logits,
            halting_logits=halting_logits,
            state=result.state.detach(),
            solver_iterations=config.step_calls(result.iterations),
            solver_residual=result.residual,
            solver_converged=result.residual <= max(settings.tol, floor),
            solver_at_floor=(result.residual <= floor) & (result.residual > settings.tol),
        )

    def _check_input(self, input_ids: Tensor) -> None:
        """Raises if `input_ids` is not a batch of grids of a size that this model takes."""
        is_sudoku = self.config.puzzle == "sudoku"
        if input_ids.ndim != 3 or not input_ids.numel() or (is_sudoku and input_ids.shape[1:] != (9, 9)):
            shape = "(batch, 9, 9)" if is_sudoku else "(batch, height, width)"
            raise ValueError(f"input_ids must be {shape}, as the processor makes them, not {tuple(input_ids.shape)}.")
        if self.config.mixer_positions:
            # A mixer has an MLP across a fixed number of positions: the cells, and a prefix of extra ones before them.
            mixer_cells = self.config.mixer_positions - self.config.prefix_positions
            num_cells = input_ids[0].numel()
            if num_cells != mixer_cells:
                raise ValueError(f"This mixer takes grids of {mixer_cells} cells only, and these have {num_cells}.")

    def _input_and_networks(
        self, input_ids: Tensor, sharpness: float, relaxed: Tensor | None
    ) -> tuple[Tensor, NetworkFunction, NetworkFunction]:
        """Returns the embedded puzzles x, the network that updates z, and the network that updates the answer."""
        network = self.attractor
        if isinstance(network, RelaxationNetwork):
            if relaxed is None:
                relaxed = network.relaxation(input_ids, self.config.max_calls).value
            move_flow = network.flow(input_ids, relaxed)
            # The mazes are built into the map, so nothing is added to the latent.
            x = self.start.new_zeros(*input_ids.shape, self.config.hidden_size)
            return x, move_flow, move_flow
        x = network.embed(input_ids)
        answer_layers = network.answer_layers if self.config.separate_answer_network else network.layers
        return x, network.as_function(network.layers, x, sharpness), network.as_function(answer_layers, x, sharpness)

    def _observed(self, answer_network: NetworkFunction, observer: Observer, input_ids: Tensor) -> NetworkFunction:
        """Wraps `answer_network`, so that `observer` is shown the logits of every answer that it makes."""

        def observed_network(latent: Tensor) -> Tensor:
            answer = answer_network(latent)
            logits, _ = self.attractor.read_out(answer, input_ids)
            observer(logits)
            return answer

        return observed_network

    def _starting_state(self, x: Tensor, state: Tensor | None, fresh: Tensor | None, training_noise: float) -> Tensor:
        """Returns the initial state for new puzzles, and the previous step's `state` for the others.

        `fresh` marks the rows with new puzzles. In training, a state that is carried over gains Gaussian noise whose
        standard deviation is `training_noise`.
        """
        initial_state = self.attractor.broadcast_start(self.start) + torch.zeros_like(at_least_float32(x))[:, None]
        if state is None:
            return initial_state
        if fresh is None:
            fresh = x.new_zeros(len(x), dtype=torch.bool)
        if self.training and training_noise:
            state = torch.add(state, torch.randn_like(state), alpha=training_noise)
        return torch.where(fresh[:, None, None, None, None], initial_state, state)

    def _losses(
        self,
        config: AttractorGridConfig,
        input_ids: Tensor,
        labels: Tensor,
        logits: Tensor,
        halting_logits: Tensor,
        result: StepResult,
    ) -> Tensor:
        """Returns each puzzle's loss: the mean over its cells, the halting head's loss, and training's penalties."""
        scores = stablemax_logits(logits) if config.cross_entropy == "stablemax" else logits
        cell_losses = F.cross_entropy(scores.flatten(0, 2), labels.flatten(), reduction="none").view(len(labels), -1)
        is_right = (logits.argmax(-1) == labels).all(dim=(1, 2))
        halting_losses = F.binary_cross_entropy_with_logits(halting_logits, is_right.to(logits.dtype), reduction="none")
        losses = cell_losses.mean(dim=1) + config.halting_weight * halting_losses
        if config.guess_temperature:
            # Between steps, the model adds a guessed digit to a Sudoku's clues. After a wrong guess, the labels are no
            # longer the answer to these clues, so that puzzle's loss is dropped.
            losses = losses * keeps_clues(input_ids, labels)
        if result.jacobian_penalty is not None:
            losses = losses + config.jacobian_penalty * result.jacobian_penalty
        if self.training and result.squared_residual is not None:
            residual_losses = result.squared_residual
            if config.wrong_residual:
                # A wrong answer is kept moving, so that a small residual tells `solve` which answer to believe.
                shortfall = F.relu(config.wrong_residual - result.squared_residual.clamp_min(1e-12).sqrt())
                residual_losses = torch.where(is_right, result.squared_residual, shortfall.square())
            losses = losses + config.residual_penalty * residual_losses
        return losses

    @torch.no_grad()
    def solve(
        self,
        input_ids: Tensor,
        stop_when_solved: bool = True,
        seed: int = 0,
        observer: Observer | None = None,
        residual_observer: Observer | None = None,
        **settings: Any,
    ) -> GridSolution:
        """Takes supervision steps until each puzzle stops, or has spent `max_calls` network calls.

        Each answer is checked against the puzzle's rules. That check never changes a cell. It only helps to decide when
        a puzzle stops and which of its answers is kept, and with `stop_when="converged"` it does not even do that.

        Between steps, the settings can add noise to the state, or a guessed digit to a Sudoku's clues. All puzzles get
        the same noise, so an answer does not depend on the rest of the batch, except through rounding.

        Args:
            input_ids: The puzzles, as token ids of shape (batch, height, width).
            stop_when_solved: Whether a puzzle stops early. `stop_when` says whether that is at an answer that obeys the
                rules, at a fixed point, or at both. Otherwise a puzzle spends its whole budget.
            seed: Seeds the noise and the guesses.
            observer: Is called with the running puzzles' logits after each update of the answer.
            residual_observer: Is called with the running puzzles' relative residuals after each iteration.
            **settings: Override the configuration's `max_calls`, `noise`, `sharpness`, `guess_temperature`,
                `restart_steps`, `stop_when`, `solver`, `solver_tol`, `solver_max_iter` and `solver_min_iter`.

        Returns:
            A `GridSolution`, with the answers, whether they are valid, and what they cost.

        Raises:
            TypeError: If a setting is unknown.
            ValueError: If a setting is impossible, or `input_ids` has a shape that this model cannot take.
        """
        self._check_input(input_ids)
        config = self._config_with(settings)

        relaxation = None
        if isinstance(self.attractor, RelaxationNetwork):
            # A step gets at most half of the budget, and the distances get whatever one step leaves.
            config = config.cut_to(config.max_calls // 2)
            spare_calls = config.max_calls - config.most_step_calls(config.solver_max_iter)
            relaxation = self.attractor.relaxation(input_ids, spare_calls)
        config = config.cut_to(config.max_calls)  # This shortens a step that alone would exceed the budget.

        step = partial(
            self.__call__,
            sharpness=config.sharpness,
            observer=observer,
            residual_observer=residual_observer,
            solver=settings.get("solver"),
            step_config=config,
        )
        return SolveLoop(step, config, input_ids, relaxation, stop_when_solved, seed).run()

    def _config_with(self, settings: dict[str, Any]) -> AttractorGridConfig:
        """Returns a checked copy of the configuration, with the settings of one call of `solve`."""
        known_names = {*SOLVE_SETTINGS, *SOLVER_ARGUMENTS}
        for name in sorted(settings):
            if name not in known_names:
                raise TypeError(f"{name!r} is not an argument of solve.{did_you_mean(name, known_names)}")
        config = copy.copy(self.config)
        # A solver may be a function or a class, which a configuration cannot hold. It goes to `forward` instead.
        config.update({name: value for name, value in settings.items() if value is not None and name != "solver"})
        config.check()
        config.check_budget()
        return config
