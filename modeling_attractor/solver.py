"""The fixed-point solver, which is `RootFind` in the paper: given a map F, it finds a point y with y = F(y).

This file knows nothing of the model, which is in `attractor.py`, or of the backward pass, which is in `gradients.py`.
It has three parts:

1. The loop, `iterate`, with its `SolverSettings` and its `Solution`.
2. The update rules, which choose the next point: plain iteration (`Solver`), `Anderson` and `Broyden`.
3. The stopping rule, `Stopping`, which decides for each token when it is done.

These words have one meaning throughout:

    point       y, the current guess, of the shape (batch, length, width)
    image       F(y)
    step        F(y) - y, which the paper calls A(y)
    residual    ‖F(y) - y‖ / ‖y‖, one number for each token
    iteration   one application of F
    floor       the residual below which a lack of progress is put down to noise in F, such as rounding
    document    one of several texts that are packed into a row

The solver is causal, unlike that of the paper's code. Nothing that happens to a token depends on a later token, on
another document in its row, or on another row. A problem without a sequence, such as a puzzle, has a length of 1.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .extensions import Registry

# ---------------------------------------------------------------------------------------------------------------------
# 1. The loop
# ---------------------------------------------------------------------------------------------------------------------

# A map takes a point and returns its image.
Map = Callable[[Tensor], Tensor]
# An update rule takes a point, its image and its step, and returns the next point.
UpdateRule = Callable[[Tensor, Tensor, Tensor], Tensor]
# A user chooses a solver by its registered name, as a function, or as a subclass of `Solver`.
SolverChoice: TypeAlias = str | UpdateRule | type["Solver"]


def check_count(name: str, count: int, minimum: int) -> None:
    """Checks a setting that counts something, such as iterations.

    Args:
        name: The setting's name, for the error message.
        count: Its value.
        minimum: The lowest value allowed.

    Raises:
        ValueError: If `count` is not an integer of at least `minimum`.
    """
    if isinstance(count, bool) or not isinstance(count, Integral) or count < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, but is {count!r}.")


@dataclass(frozen=True)
class SolverSettings:
    """These settings choose the update rule of a solve, and say how long the solve may run.

    Args:
        method: The update rule, as a registered name, a function or a subclass of `Solver`.
        tol: A token stops when its residual is within this tolerance. With 0, exactly `max_iter` iterations run.
        max_iter: The most iterations. This limit wins over `min_iter`.
        min_iter: The fewest iterations.
        window: How many past iterates Anderson's method mixes.
        beta: The share of F(y), against y, in each iterate that Anderson's method mixes.
        prefix: What error messages put before `tol`, `max_iter` and `min_iter`, to give the names that the user knows.

    Raises:
        ValueError: If a setting is out of range, or the method is unknown.
    """

    method: SolverChoice = "anderson"
    tol: float = 3e-4
    max_iter: int = 64
    min_iter: int = 0
    window: int = 5
    beta: float = 1.0
    prefix: str = field(default="solver_", compare=False)

    def __post_init__(self) -> None:
        self.new_rule(document_starts=None)  # This raises if the method is unknown.
        check_count(f"{self.prefix}max_iter", self.max_iter, 0)
        check_count(f"{self.prefix}min_iter", self.min_iter, 0)
        check_count("anderson_window", self.window, 1)
        if not isinstance(self.tol, Real) or not 0 <= self.tol < float("inf"):
            raise ValueError(f"{self.prefix}tol must be a finite number, 0 or more, but is {self.tol!r}.")
        if not 0 < self.beta <= 1:
            raise ValueError(f"anderson_beta must be above 0 and at most 1, but is {self.beta!r}.")

    def new_rule(self, document_starts: Tensor | None) -> UpdateRule:
        """Creates the update rule for one solve.

        Args:
            document_starts: As in `iterate`.

        Returns:
            A rule with an empty memory.

        Raises:
            ValueError: If `method` is not a registered name, a function or a subclass of `Solver`.
        """
        rule = SOLVERS[self.method] if isinstance(self.method, str) else self.method
        if isinstance(rule, type) and issubclass(rule, Solver):
            return rule(self.window, self.beta, document_starts)
        # An instance of `Solver` is refused, because it would carry its memory from one solve into the next.
        if isinstance(rule, type | Solver) or not callable(rule):
            raise ValueError(f"A solver is a name, a function or a subclass of Solver itself, and not {rule!r}.")
        return rule


class Solution(NamedTuple):
    """A solution holds the result of a solve, and a report on each token.

    Args:
        value: (batch, length, width). The result, which is each token's last image F(y).
        point: (batch, length, width). The point y that gave that image.
        iterations: (batch, length). How many iterations each token took. It is 0 at padding.
        residual: (batch, length). The residual in the token's last iteration, or infinity if there was none.
        converged: (batch, length). Whether the token is within the tolerance, or as close as the map's noise allows,
            and no earlier token of its document is still moving.
        at_floor: (batch, length). Whether noise stopped the token short of the tolerance.
        iterates: (iterations + 1, batch, length, width), with `trace`. The start, and `value` after each iteration.
        iterate_residuals: (iterations, batch, length), with `trace`. `residual` after each iteration.
        adjoint_iterations: A scalar, with the implicit gradient, whose backward pass is itself a solve. It is 0 until
            that backward solve writes its number of iterations here.
        adjoint_converged: (batch,), with the implicit gradient. It is False until the backward solve converges.
        earlier_point: (batch, length, width), with `look_back`. The point from which each token's last `look_back`
            iterations began.
        last_iteration: The point and the image of an iteration that autograd has recorded, for the residual penalty.
            The loop leaves it None. `gradients.py` sets it when it runs the solve without autograd, and then records
            the last iteration alone.
        jacobian_penalty: (batch, length). The penalty on the map's Jacobian, if the caller has added it.
    """

    value: Tensor
    point: Tensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor
    at_floor: Tensor
    iterates: Tensor | None = None
    iterate_residuals: Tensor | None = None
    adjoint_iterations: Tensor | None = None
    adjoint_converged: Tensor | None = None
    earlier_point: Tensor | None = None
    last_iteration: tuple[Tensor, Tensor] | None = None
    jacobian_penalty: Tensor | None = None


def relative_size(step: Tensor, point: Tensor) -> Tensor:
    """Returns ‖step‖ / ‖point‖ over the last dimension, without a gradient. For F(y) - y and y, it is the residual.

    Args:
        step: The vectors to measure.
        point: The vectors to measure them against, in the same shape.
    """
    return vector_norm(step.detach(), dim=-1) / vector_norm(point.detach(), dim=-1).clamp_min(1e-12)


def iterate(
    fn: Map,
    start: Tensor,
    settings: SolverSettings,
    *,
    is_token: Tensor | None = None,
    document_starts: Tensor | None = None,
    floor: float = 0.0,
    probe: bool = False,
    trace: bool = False,
    look_back: int = 0,
    measure: Callable[[Tensor, Tensor], Tensor] = relative_size,
    metric: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Solution:
    """Solves y = F(y): applies F, asks whether to stop, asks the update rule for the next point, and repeats.

    A token that has stopped keeps its point and its image while the others go on.

    Args:
        fn: The map F.
        start: (batch, length, width). The first point. The solve runs in float32 if its type is narrower.
        settings: The update rule, the tolerance and the limits.
        is_token: (batch or 1, length). It is False at padding, which keeps its start. None means no padding.
        document_starts: (batch or 1, length). In rows of several packed documents, it gives each token the index of
            its document's first token. None means that each row is one document.
        floor: The residual below which a token stops if it makes no more progress. See `rounding_floor`.
        probe: Whether a solve that is stuck above the floor may call `fn` twice more, to measure the map's noise.
        trace: Whether to return every iterate and its residual.
        look_back: Above 0, the solution's `earlier_point` is each token's point of this many iterations ago. The
            truncated gradient runs those iterations again from there, with an autograd graph.
        measure: The function of a step and its point that gives the residual.
        metric: A function of a point and its image that gives each element its weight in `Solver.dot`.

    Returns:
        The solution. A solve that fails does not raise, but says so in `converged`.

    Raises:
        ValueError: If a user's update rule returns something other than a point.
    """
    point = start.to(torch.promote_types(start.dtype, torch.float32))
    image = point
    if is_token is not None:
        is_token = is_token.expand(point.shape[:2])
    rule = settings.new_rule(document_starts)
    stopping = Stopping(settings, is_token, document_starts, floor)
    history = _History(point, look_back)
    if settings.max_iter == 0:
        residual = _residual_without_iterations(point, is_token)

    for iteration in range(1, settings.max_iter + 1):
        is_last = iteration == settings.max_iter
        image = stopping.where_running(fn(point).to(point.dtype), image)
        step = image - point
        if settings.tol > 0 or trace or is_last:
            residual = measure(step, point)
        if trace:
            history.add_to_trace(image, residual)
        if look_back:
            history.remember_point(iteration, point, stopping)

        if settings.tol > 0:
            stopping.update(residual, partial(_measure_noise, fn, point, image) if probe else None)
        if stopping.done or is_last:
            break

        if metric is not None and isinstance(rule, Solver):
            rule.metric = metric(point, image)
        next_point = rule(point, image, step)
        if getattr(next_point, "shape", None) != point.shape:
            raise ValueError(f"A solver must return the next point, a tensor of the shape {tuple(point.shape)}.")
        point = stopping.where_running(next_point, point)

    outcome = stopping.outcome(residual)
    solution = Solution(image, point, outcome.iterations, residual, outcome.converged, outcome.at_floor)
    if look_back:
        solution = solution._replace(earlier_point=history.earlier_point(outcome.iterations))
    return history.with_trace(solution) if trace else solution


def _residual_without_iterations(point: Tensor, is_token: Tensor | None) -> Tensor:
    """Returns the residual of a solve that never applied its map: infinity for tokens, and 0 for padding."""
    residual = torch.full_like(point[..., 0], torch.inf)
    return residual if is_token is None else residual.where(is_token, 0)


class _History:
    """Keeps the past iterations of a solve, for the options `trace` and `look_back` of `iterate`."""

    def __init__(self, start: Tensor, look_back: int) -> None:
        self._iterates = [start]
        self._residuals: list[Tensor] = []
        # This is a ring buffer. Iteration n began from the entry (n - 1) % look_back.
        self._recent_points = [start] * look_back

    def add_to_trace(self, image: Tensor, residual: Tensor) -> None:
        """Appends one iteration to the trace."""
        self._iterates.append(image)
        self._residuals.append(residual)

    def with_trace(self, solution: Solution) -> Solution:
        """Returns the solution with its `iterates` and `iterate_residuals` filled in."""
        # The entry that is dropped again gives the result its shape when there were no iterations.
        residuals = torch.stack([solution.residual, *self._residuals])[1:]
        return solution._replace(iterates=torch.stack(self._iterates).detach(), iterate_residuals=residuals)

    def remember_point(self, iteration: int, point: Tensor, stopping: "Stopping") -> None:
        """Stores the point from which this iteration began, for the tokens that are still running."""
        index = (iteration - 1) % len(self._recent_points)
        self._recent_points[index] = stopping.where_running(point, self._recent_points[index])

    def earlier_point(self, iterations: Tensor) -> Tensor:
        """Returns the oldest point that is stored for each token, given how many iterations each token took."""
        look_back = len(self._recent_points)
        index = (iterations - look_back).clamp_min(0) % look_back
        return torch.stack(self._recent_points).take_along_dim(index[None, ..., None], dim=0)[0]


# ---------------------------------------------------------------------------------------------------------------------
# 2. The update rules
# ---------------------------------------------------------------------------------------------------------------------

_ANDERSON_RIDGE = 1e-4  # This is added to the diagonal of the Gram matrix. `Anderson` has the formula.
# Up to this many elements in a step of length 1, Anderson's method computes its whole Gram matrix anew each time.
_SMALL_STEP_ELEMENTS = 2**16
_DEVICES_WITHOUT_BATCHED_SOLVE = ("mps",)
# Broyden's method starts afresh once it has this many factors.
_BROYDEN_MAX_FACTORS = 32


def prefix_sum(values: Tensor, document_starts: Tensor | None) -> Tensor:
    """Sums values over each token and the earlier tokens of its document.

    Args:
        values: (batch, length, count).
        document_starts: As in `iterate`.

    Returns:
        The sums, in the shape of `values`.
    """
    length = values.shape[1]
    if document_starts is None:
        return values if length == 1 else values.cumsum(dim=1)
    # Each level doubles the span of the sums. Subtracting a cumulative sum at the document's start would be simpler,
    # but would let in the rounding error, or the NaN, of the document before.
    index_in_document = (torch.arange(length, device=values.device) - document_starts)[..., None]
    for level in range((length - 1).bit_length()):
        span = 2**level
        values = values + torch.where(index_in_document >= span, values.roll(span, dims=1), 0)
    return values


class Solver:
    """This is the base class of update rules that remember earlier iterations. By itself it is plain iteration.

    One instance is created for each solve. A subclass sets up its memory in `reset`, and chooses the next point in
    `__call__`. It stays causal if tokens meet only in `dot`.

    Args:
        window: The configuration's `anderson_window`, which is kept as `self.window`.
        beta: The configuration's `anderson_beta`, which is kept as `self.beta`.
        starts: (batch or 1, length). The index of the first token of each token's document, or None if each row is
            one document.
    """

    # The weight of each element in `dot`, or None for equal weights. `iterate` renews it in every iteration if it is
    # given a `metric`. That serves a point that is joined from tensors of very different sizes, which then count alike.
    metric: Tensor | None = None

    def __init__(self, window: int = 5, beta: float = 1.0, starts: Tensor | None = None) -> None:
        self.window = window
        self.beta = beta
        self._document_starts = starts
        self.reset()

    def reset(self) -> None:
        """Sets up whatever the rule remembers. It is called once, before the first iteration."""

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """Chooses the next point. It must not write to its arguments.

        Args:
            point: (batch, length, width). The current point y.
            image: F(y), in the same shape.
            step: F(y) - y, in the same shape.

        Returns:
            The next point, in the same shape.
        """
        return image

    def dot(self, vectors: list[Tensor], other: Tensor) -> Tensor:
        """Takes causal inner products, which run over each token and the earlier tokens of its document.

        Args:
            vectors: Tensors of the shape (batch, length, width).
            other: One more tensor of that shape.

        Returns:
            (batch, length, len(vectors)). The inner product of each vector with `other`.
        """
        if self.metric is not None:
            other = other * self.metric
        # A matrix product would be shorter, but autocast would round it to half precision.
        token_products = torch.stack([(vector * other).sum(-1) for vector in vectors], dim=-1)
        return prefix_sum(token_products, self._document_starts)


class Anderson(Solver):
    """Anderson acceleration mixes the last few iterates, with the weights that best cancel their steps.

    The paper's code fits one set of weights to a whole sequence, which lets later tokens move earlier ones. Here each
    token t has its own weights. With the rows of G_s holding the last m = `window` steps of token s:

        A_t = Σ G_s G_sᵀ over the tokens s ≤ t          the Gram matrix, of the size m × m
        α_t ∝ (A_t + 1e-4 · A_t[m, m] · I)⁻¹ 1          the weights, which sum to 1
        y_t ← Σ α_t,i (β F(y_i) + (1 - β) y_i)          a mix of the last m candidates
    """

    _gram: Tensor  # (batch, length, m, m)

    def reset(self) -> None:
        """Forgets all earlier iterations."""
        self._steps: deque[Tensor] = deque(maxlen=self.window)
        self._candidates: deque[Tensor] = deque(maxlen=self.window)

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """Returns the mix of the last candidates. The arguments are those of `Solver.__call__`."""
        self._steps.append(step)
        self._candidates.append(image if self.beta == 1 else point.add(step, alpha=self.beta))
        if self.window == 1:  # This is damped iteration.
            return self._candidates[0]

        self._update_gram(step)
        if len(self._steps) == 1:
            self._create_constants(step)
            return self._candidates[0]

        weights = self._mixing_weights().unsqueeze(-1).unbind(-2)
        mix = weights[0] * self._candidates[0]
        for index in range(1, len(weights)):
            mix.addcmul_(weights[index], self._candidates[index])
        return mix

    def _create_constants(self, step: Tensor) -> None:
        """Creates the tensors that are the same in every iteration, at the size of a full window."""
        self._identity = torch.eye(self.window, dtype=step.dtype, device=step.device)
        self._ridge = _ANDERSON_RIDGE * self._identity
        self._ones = step.new_ones(*step.shape[:2], self.window, 1)

    def _update_gram(self, step: Tensor) -> None:
        """Brings the Gram matrix up to date with the newest step."""
        num_older = len(self._steps) - 1
        if self.metric is not None:  # The metric changes with every iteration, so no older product still holds.
            self._gram = torch.stack([self.dot(list(self._steps), other) for other in self._steps], dim=-2)
            return
        # For a decoded token, taking all products at once costs less than the kernel launches that reuse the old ones.
        if step.shape[1] == 1 and step.numel() <= _SMALL_STEP_ELEMENTS:
            if num_older:
                steps = torch.stack(list(self._steps), dim=2)
                self._gram = (steps.unsqueeze(3) * steps.unsqueeze(2)).sum(-1)
            return

        new_row = self.dot(list(self._steps), step)
        if not num_older:
            self._gram = new_row[..., None]
            return
        older_products = self._gram[..., -num_older:, -num_older:]
        older_rows = torch.cat([older_products, new_row[..., :-1, None]], dim=-1)
        self._gram = torch.cat([older_rows, new_row[..., None, :]], dim=-2)

    def _mixing_weights(self) -> Tensor:
        """Returns α as (batch, length, m). Where the system is singular or not finite, α picks the newest candidate."""
        gram = self._gram
        size = len(self._steps)
        weights = self._solve_for_weights(gram.detach() if gram.requires_grad else gram)
        has_failed = weights.sum(-1, keepdim=True).isnan()
        if gram.requires_grad:
            # A failed system would send NaN backward even though `where` drops it, so it is replaced and solved again.
            is_vanishing = gram[..., -1, -1:] < torch.finfo(gram.dtype).tiny ** 0.5
            has_failed = has_failed | is_vanishing
            safe_gram = torch.where(has_failed[..., None], self._identity[:size, :size], gram)
            weights = self._solve_for_weights(safe_gram)
        return torch.where(has_failed, self._identity[size - 1, :size], weights)

    def _solve_for_weights(self, gram: Tensor) -> Tensor:
        """Solves the regularized system against a vector of ones, and scales the result to sum to 1."""
        size = len(self._steps)
        system = self._regularize(gram, self._ridge[:size, :size])
        weights = _solve_small_systems(system, self._ones.narrow(2, 0, size)).squeeze(-1)
        return weights / weights.sum(-1, keepdim=True)

    def _regularize(self, gram: Tensor, ridge: Tensor) -> Tensor:
        """Returns A / A[m, m] + ridge, so that the ridge shrinks with the newest step. The scale does not change α."""
        return ridge.addcdiv(gram, gram[..., -1:, -1:])


class AbsoluteAnderson(Anderson):
    """This is the variant in the authors' puzzle code. Its first move is undamped, and its ridge does not shrink."""

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """Returns the image at first, and later Anderson's mix. The arguments are those of `Solver.__call__`."""
        is_first = not self._steps
        mix = super().__call__(point, image, step)
        return image if is_first else mix

    def _regularize(self, gram: Tensor, ridge: Tensor) -> Tensor:
        """Returns A + ridge."""
        return ridge + gram


def _solve_small_systems(matrices: Tensor, right_sides: Tensor) -> Tensor:
    """Solves a batch of small positive definite systems. A singular one gives values that are not finite."""
    is_captured = matrices.is_cuda and not torch.compiler.is_compiling() and torch.cuda.is_current_stream_capturing()
    has_solver = matrices.device.type not in _DEVICES_WITHOUT_BATCHED_SOLVE and not torch.compiler.is_exporting()
    if has_solver and not is_captured:
        return torch.linalg.solve_ex(matrices, right_sides).result

    # MPS would solve the systems one at a time, ONNX not at all, and CUDA's solvers may wait for the host, which a
    # captured graph forbids. So this is Gauss-Jordan elimination. Positive definite matrices need no pivoting.
    size = matrices.shape[-1]
    rows = torch.cat([matrices, right_sides], dim=-1)
    row_indices = torch.arange(size, device=matrices.device)[:, None]
    for index in range(size):
        pivot = slice(index, index + 1)
        pivot_row = rows[..., pivot, :] / rows[..., pivot, pivot]
        rows = torch.where(row_indices == index, pivot_row, rows - rows[..., pivot] * pivot_row)
    return rows[..., -1:]


class Broyden(Solver):
    """Broyden's "good" method moves by H · step, where H is an estimate of (I - J)⁻¹ and J is the Jacobian of F.

    H is kept as a product of rank-one factors I + u sᵀ, where s is a past move and u is its correction. The usual sum
    of outer products would need Hᵀ, which carries later tokens to earlier ones.
    """

    def reset(self) -> None:
        """Sets H back to the identity."""
        self._factors: list[tuple[Tensor, Tensor]] = []  # Each is a pair of u and s.
        self._previous: tuple[Tensor, Tensor] | None = None  # The last point, and the move that was proposed there.

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """Updates H, and returns y + H · step. The arguments are those of `Solver.__call__`."""
        if len(self._factors) == _BROYDEN_MAX_FACTORS:
            self.reset()
        move = step
        for correction, past_move in self._factors:
            move = move.addcmul(correction, self.dot([past_move], move))
        if self._previous is not None:
            previous_point, previous_move = self._previous
            move = self._add_factor(point - previous_point, previous_move - move, move)
        self._previous = (point, move)
        return point + move

    def _add_factor(self, last_move: Tensor, decrease: Tensor, move: Tensor) -> Tensor:
        """Adds a factor to H, and returns `move`, the old H · step, with that factor applied.

        `last_move` is the change of the point in the last iteration, and `decrease` is how far H · step fell over that
        move. The new factor maps `decrease` to `last_move`, which is the secant condition of Broyden's method.
        """
        squared_length, slope, overlap = self.dot([last_move, decrease, move], last_move).split(1, dim=-1)
        limits = torch.finfo(squared_length.dtype)
        # Where the division would magnify rounding errors, the factor is the identity.
        is_safe = (slope.abs() > limits.eps**0.5 * squared_length) & (squared_length > limits.tiny**0.5)
        correction = torch.where(is_safe, last_move - decrease, 0) / torch.where(is_safe, slope, 1)
        self._factors.append((correction, last_move))
        return move.addcmul(correction, overlap)


SOLVERS = Registry(
    "solver", {"anderson": Anderson, "picard": Solver, "broyden": Broyden, "anderson_absolute": AbsoluteAnderson}
)

# ---------------------------------------------------------------------------------------------------------------------
# 3. The stopping rule
# ---------------------------------------------------------------------------------------------------------------------

# Below the floor, a token stops once this many iterations in a row fail to cut its best residual to this share.
_STALLED_ITERATIONS = 2
_PROGRESS_SHARE = 0.75

# Quantization is noise that no dtype reveals, so a *probe* measures it, by two more calls of F beside the point. That
# happens if a token is *stuck*: it waits for no other token, its residual is below `_MAX_NOISE`, and the last
# `_PROBE_SPAN` iterations have not halved that residual.
_FIRST_PROBE_ITERATION = 8
_PROBE_SPAN = 4
_MAX_NOISE = 0.15
_MAX_NUDGE = 3e-3  # The probe moves a point by at most this share of its norm.
_FLOOR_OVER_NOISE = 4  # The floor is set this many times above the noise that was measured.


def rounding_floor(dtype: torch.dtype, device: torch.device) -> float:
    """Estimates the residual below which rounding errors can keep a solve from making progress.

    Args:
        dtype: The type of the map's weights. Autocast and TF32 are taken into account.
        device: Where the map runs.

    Returns:
        The `floor` to pass to `iterate`.
    """
    if dtype != torch.float64 and torch.is_autocast_enabled(device.type):
        dtype = torch.get_autocast_dtype(device.type)
    elif dtype == torch.float32 and device.type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32":
        dtype = torch.float16  # TF32 has the same ten bits of mantissa.
    # Half precision rounds only its results, while wider types also gather error along each sum.
    rounding_steps = 2 if dtype.itemsize == 2 else 16
    return torch.finfo(dtype).eps * rounding_steps


def require_converged_prefix(converged: Tensor, residual: Tensor, document_starts: Tensor | None) -> Tensor:
    """Takes back the convergence of each token that comes after a token which is still moving.

    Args:
        converged: (batch, length). Whether each token has converged, judged by itself.
        residual: (batch, length). A token whose residual is not finite has stopped, and does not count as moving.
        document_starts: As in `iterate`.

    Returns:
        (batch, length). Whether each token has converged, and no earlier token of its document is moving.
    """
    if converged.shape[1] == 1:
        return converged
    is_moving = ~converged & (residual < torch.inf)
    num_moving_so_far = prefix_sum(is_moving.long()[..., None], document_starts)[..., 0]
    return converged & (num_moving_so_far == 0)


class Outcome(NamedTuple):
    """An outcome says how each token's solve ended. Its fields are those of the same names in `Solution`."""

    iterations: Tensor
    converged: Tensor
    at_floor: Tensor


class Stopping:
    """Decides when each token of a solve stops.

    A token stops when its residual is within the tolerance, is not finite, or has stalled below the floor. It also
    waits until every earlier token of its document has stopped, because until then its residual may be small by
    accident.

    The rule runs in NumPy on the host, which has to learn anyway whether to go on. So an iteration costs the device
    one read, and no operator. The arguments are those of `iterate`.

    Attributes:
        running: (batch, length), on the device. It is False where a token has stopped or is padding. It is None as
            long as there is no such token.
        done: Whether the solve is over.
    """

    # These arrays are on the host, and broadcast to (batch, length). They are created at the first read.
    _is_running: np.ndarray
    _at_floor: np.ndarray
    _iterations: np.ndarray  # For a token that has stopped, how many iterations it took.
    _best_residual: np.ndarray
    _num_stalls: np.ndarray  # How many iterations in a row have made no progress on the best residual.

    def __init__(
        self, settings: SolverSettings, is_token: Tensor | None, document_starts: Tensor | None, floor: float
    ) -> None:
        self.running = is_token
        self.done = False
        self._settings = settings
        self._is_token = is_token
        self._document_starts = document_starts
        self._floor = floor  # A probe can turn this into an array, with a floor for each token.
        self._unread: list[Tensor] = []  # The residuals of iterations that have not been copied to the host yet.
        self._residuals: list[np.ndarray] = []  # The residuals of all the other iterations.
        self._num_checked_for_stalls = 0

    def where_running(self, new: Tensor, old: Tensor) -> Tensor:
        """Returns `new` for tokens that are still running, and `old` for the rest. Both are (batch, length, width)."""
        return new if self.running is None else torch.where(self.running[..., None], new, old)

    def update(self, residual: Tensor, measure_noise: Callable[[Tensor], Tensor] | None) -> None:
        """Takes in one iteration, and updates `running` and `done`. A solve without a tolerance never calls this.

        Args:
            residual: (batch, length). The residuals of this iteration.
            measure_noise: `_measure_noise` at this iteration's point, or None if the map must not be probed.
        """
        settings = self._settings
        iteration = len(self._residuals) + len(self._unread) + 1
        if iteration < min(settings.min_iter, settings.max_iter):
            self._unread.append(residual)  # No token may stop yet, so the host need not wait for the device.
            return
        self._read(residual)
        self.done = iteration == settings.max_iter

        latest = self._residuals[-1]
        # A decoded token is mostly far from stopping, and a plain number says so sooner than arrays do.
        is_far_from_stopping = latest.size == 1 and max(settings.tol, self._floor) < latest.item() < np.inf
        if not is_far_from_stopping:
            self._stop_finished_tokens(latest, residual.device)
        if measure_noise is not None and not self.done and _is_probe_iteration(iteration):
            self._probe_if_stuck(residual, measure_noise)

    def outcome(self, residual: Tensor) -> Outcome:
        """Reports how each token ended, once the loop is over.

        Args:
            residual: (batch, length). The residuals of the last iteration.

        Returns:
            The report, on the device of `residual`. Padding has converged in 0 iterations.
        """
        if self._residuals:
            counts = np.where(self._is_running, len(self._residuals), self._iterations)
            has_converged = ~self._is_running & (self._residuals[-1] < np.inf)
            iterations = torch.from_numpy(counts).to(residual.device)
            converged = torch.from_numpy(has_converged).to(residual.device)
            at_floor = torch.from_numpy(self._at_floor).to(residual.device)
        else:
            # Without a tolerance nothing was read, and only an exact fixed point counts as converged.
            iterations = torch.full_like(residual, self._settings.max_iter, dtype=torch.long)
            converged = require_converged_prefix(residual == 0, residual, self._document_starts)
            at_floor = torch.zeros_like(converged)
        if self._is_token is None:
            return Outcome(iterations, converged, at_floor)
        return Outcome(iterations * self._is_token, torch.where(self._is_token, converged, True), at_floor)

    def _read(self, residual: Tensor) -> None:
        """Copies this residual to the host, in one read with those that have been waiting."""
        if not self._residuals:
            self._is_running = np.ones(residual.shape, bool)
            self._at_floor = np.zeros(residual.shape, bool)
            self._iterations = np.array(0)
            self._num_stalls = np.array(0)
            self._best_residual = np.array(np.inf, np.float32)
            self._starts_on_host = None if self._document_starts is None else _on_host(self._document_starts)
        if self._unread:
            self._residuals.extend(_on_host(torch.stack([*self._unread, residual])))
            self._unread = []
        else:
            self._residuals.append(_on_host(residual))

    def _stop_finished_tokens(self, latest: np.ndarray, device: torch.device) -> None:
        """Stops each token that is not moving any more, unless an earlier token of its document still is."""
        self._iterations = np.where(self._is_running, len(self._residuals), self._iterations)
        is_above_tolerance = self._is_running & (latest > self._settings.tol) & (latest < np.inf)
        is_stalled = is_above_tolerance & (latest < self._floor)
        if np.count_nonzero(is_stalled):
            self._count_stalls()
            is_stalled &= self._num_stalls >= _STALLED_ITERATIONS
        is_moving = is_above_tolerance ^ is_stalled  # above the tolerance, and not stalled
        if np.count_nonzero(is_moving) < is_moving.size:
            self._is_running = self._is_running & (self._prefix_sum(is_moving) > 0)
            self._at_floor |= is_stalled & ~self._is_running

        num_running = np.count_nonzero(self._is_running)
        if num_running == 0:
            self.done = True
        if not self.done and num_running < is_moving.size:
            running = torch.from_numpy(self._is_running).to(device, non_blocking=True)
            self.running = running if self._is_token is None else running & self._is_token

    def _count_stalls(self) -> None:
        """Brings each token's count of stalls in a row up to date.

        A stall is an iteration that fails to cut a token's best residual to `_PROGRESS_SHARE` of it. The counts matter
        only below the floor, so this is put off until a token gets there.
        """
        for residual in self._residuals[self._num_checked_for_stalls :]:
            has_progressed = residual < _PROGRESS_SHARE * self._best_residual
            self._num_stalls = np.where(has_progressed, 0, self._num_stalls + 1)
            # A token that an earlier one has pushed back above the floor is not held to its old best.
            self._best_residual = np.where(residual < self._floor, np.minimum(self._best_residual, residual), residual)
        self._num_checked_for_stalls = len(self._residuals)

    def _probe_if_stuck(self, residual: Tensor, measure_noise: Callable[[Tensor], Tensor]) -> None:
        """Measures the map's noise if a token seems to be stuck above the floor, and raises the floor to that noise."""
        latest = self._residuals[-1]
        waits_for_no_other = self._is_running & (self._prefix_sum(self._is_running) == 1)
        is_small = (latest >= self._floor) & (latest < _MAX_NOISE)
        has_not_halved = latest > 0.5 * self._residuals[-1 - _PROBE_SPAN]
        is_stuck = waits_for_no_other & is_small & has_not_halved
        if not is_stuck.any():
            return
        self._count_stalls()  # The iterations so far are judged by the floor that held for them.
        running = torch.ones_like(residual, dtype=torch.bool) if self.running is None else self.running
        nudges, bends = np.nan_to_num(_on_host(measure_noise(running)).astype(float), posinf=0)

        # A token's floor comes from the running tokens up to it, so that no later token has a say.
        nudge_sums = self._prefix_sum(nudges)
        bend_sums = self._prefix_sum(bends)
        num_running = self._prefix_sum(self._is_running).clip(1)
        noise_floor = np.minimum(_FLOOR_OVER_NOISE * bend_sums / num_running, _MAX_NOISE)
        # The map counts as noisy if it bends by more than half of the nudge. `_measure_noise` explains both.
        is_noisy = (self._prefix_sum(is_stuck) > 0) & (bend_sums > 0.5 * nudge_sums)
        self._floor = np.maximum(self._floor, noise_floor * is_noisy)

    def _prefix_sum(self, values: np.ndarray) -> np.ndarray:
        """Sums a (batch, length) array over each token and the earlier tokens of its document."""
        sums = values.cumsum(axis=1)
        if self._starts_on_host is None:
            return sums
        return sums - np.take_along_axis(sums - values, self._starts_on_host, axis=1)


def _is_probe_iteration(iteration: int) -> bool:
    """Returns whether a stuck solve is probed in this iteration: 8, 16, 24, 32, 48, 64, 96 and so on.

    One probe alone can miss the noise, so probes are repeated, at growing intervals.
    """
    multiple, remainder = divmod(iteration, _FIRST_PROBE_ITERATION)
    if remainder:
        return False
    while multiple % 2 == 0:
        multiple //= 2
    return multiple in (1, 3)


def _measure_noise(fn: Map, point: Tensor, image: Tensor, running: Tensor) -> Tensor:
    """Nudges the running tokens both ways along their step, and measures how far F bends over that distance.

    The result is (2, batch, length): the relative sizes of the nudge and of the bend, which is F's second difference.
    For a smooth map the bend is far smaller than the nudge, and for a noisy map it is not.
    """
    step = (image - point).detach()
    shrink = (_MAX_NUDGE / relative_size(step, point)).clamp_max(1)
    nudge = torch.where(running[..., None], step * shrink[..., None], 0)
    bend = fn(point + nudge).detach() + fn(point - nudge).detach() - 2 * image
    return torch.where(running, torch.stack([relative_size(nudge, point), relative_size(bend, point)]), 0)


def _on_host(tensor: Tensor) -> np.ndarray:
    """Returns a tensor as a NumPy array. This is the only place where a solve waits for the device."""
    try:
        return tensor.cpu().numpy()
    except RuntimeError:  # Inside `torch.func`, a tensor has no memory to share.
        return np.array(tensor.tolist())
