"""Solves the linear system of `fixed_point`'s implicit gradient, u = v + Jᵀu, by restarted GMRES.

GMRES (Saad and Schultz, 1986) finds the u of least residual in the span of v, Jᵀv, (Jᵀ)²v and so on. It needs only
products with Jᵀ, and each of those is one backward pass through the map. A *cycle* builds one such span. The true
residual, v + Jᵀu - u, is measured after each cycle, and that alone decides whether the solve has converged.

Here v is the gradient that reaches the fixed point, and J is the map's Jacobian there. `Gmres` is the entry point,
`_AdjointSystem` runs the cycles on the device, and `_LeastSquares` solves each cycle's small problem on the host.

A *part* is one tensor of the user's state. A *system* is solved by itself. It is a row of the batch, or the whole
batch if its rows interact. A *packed* vector has all parts side by side, in the shape (systems, length, width).
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .fixed_point_state import StateLayout, spread_over_parts

# Multiplies a vector by Jᵀ.
Product = Callable[[Tensor], Tensor]

# A cycle keeps one vector for each product. It runs as many products as have vectors that fit in `_BASIS_ELEMENTS`
# elements, but its limit is never outside the range below.
_BASIS_ELEMENTS = 2**26
_SHORTEST_CYCLE = 20
_LONGEST_CYCLE = 256
# The solve has stalled if two cycles in a row cut the residual by less than this factor for each product.
_SLOWEST_RATE = 0.9999
_MAX_STALLED_CYCLES = 2
# A residual above this share of v never counts as converged, however coarse the rounding.
_LARGEST_EXCUSED_RESIDUAL = 0.1
# A cycle's basis starts with room for this many vectors, and doubles when it is full.
_INITIAL_BASIS_VECTORS = 8


@dataclass(frozen=True)
class Gmres:
    """Runs the backward solve of `fixed_point`.

    Args:
        layout: How the state is packed.
        tol: The residual to reach, as a share of v. With 0, the solve goes as far as rounding allows.
        max_iter: The most products with Jᵀ.
        floor: The share of u below which a residual is put down to rounding.
    """

    layout: StateLayout
    tol: float
    max_iter: int
    floor: float

    def __call__(self, transposed_jacobian: Product, v: Tensor) -> tuple[Tensor, int, Tensor]:
        """Solves u = v + Jᵀu, and gives a `RuntimeWarning` if a system does not converge.

        Args:
            transposed_jacobian: Multiplies a packed vector by Jᵀ.
            v: The incoming gradient, packed as (systems, length, width).

        Returns:
            u in the shape of `v`, the number of products with Jᵀ, and whether each system converged.
        """
        if not v.numel():
            return v, 0, v.new_ones(len(v), dtype=torch.bool)
        rows = self.layout.to_rows(v)

        def product(vector: Tensor) -> Tensor:
            packed = self.layout.from_rows(vector.reshape(rows.shape))
            return self.layout.to_rows(transposed_jacobian(packed)).reshape(vector.shape)

        system = _AdjointSystem(self, product, rows)
        u, converged, error = system.solve(joint=self.layout.joint)
        # A value that is not finite shows in the gradient itself, and is routine under a gradient scaler.
        is_inexact = ~converged & error.isfinite()
        if is_inexact.any():
            worst = error[is_inexact].max().item()
            if system.products >= self.max_iter:
                reason = "reached adjoint_max_iter"
                advice = "Raise adjoint_max_iter, or make the map contract more strongly."
            else:
                reason = "stopped making progress"
                advice = "Check that the map has a fixed point and contracts there, or use a wider dtype."
            warnings.warn(
                f"The implicit gradient of fixed_point is inexact: its backward solve {reason} after "
                f"{system.products} iterations, at a relative residual of {worst:.1e}. {advice}",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.layout.from_rows(u.reshape(rows.shape)), system.products, converged


class _Assessment(NamedTuple):
    """Says how close a cycle has brought each system to its solution.

    Args:
        error: The residual as a share of v, of shape (systems,).
        converged: Whether that is within the tolerance, or as small as rounding allows.
        growth: How many times as large u is as v, and at least 1.
        part_sizes: The size of each part of u, or of v if that is larger, of shape (systems, parts).
        residual_sizes: The size of each part of the residual, likewise.
    """

    error: Tensor
    converged: Tensor
    growth: Tensor
    part_sizes: Tensor
    residual_sizes: Tensor


class _AdjointSystem:
    """Runs one backward solve. Its vectors are (systems, tokens, width), where a system is a row or the whole batch.

    Attributes:
        products: The number of products with Jᵀ so far.
    """

    def __init__(self, settings: Gmres, product: Product, v: Tensor) -> None:
        self._settings = settings
        self._product = product
        self._v = v
        self._widths = settings.layout.widths
        # A cycle never aims for less than this, since rounding would keep it from getting there.
        self._finest_tolerance = settings.floor / 16
        self.products = 0

    def solve(self, joint: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Returns u, and for each system whether it converged and its relative residual.

        It runs cycles until each system has converged or stalled, or `max_iter` products are spent. With `joint`, all
        rows are one system. Without it, the solve starts again as a joint one if the rows turn out to interact.
        """
        settings = self._settings
        v = self._v.flatten(0, 1)[None] if joint else self._v
        # The system is linear. Solving it at unit size keeps a small or scaled loss clear of underflow.
        scale = v.abs().amax((1, 2), keepdim=True)
        v = v / scale.masked_fill(scale == 0, 1)
        proportions = self._proportions(scale)
        v_size = _norm(v)
        u = torch.zeros_like(v)
        residual = v
        error = torch.ones_like(v_size)
        best_error = torch.full_like(v_size, torch.inf)
        stalled_cycles = torch.zeros_like(v_size)
        converged = v_size == 0
        running = v_size > 0
        reduction = torch.full_like(v_size, max(settings.tol, self._finest_tolerance))
        weights = torch.ones_like(v[:, :1])

        while running.any() and self.products < settings.max_iter:
            is_first_cycle = self.products == 0
            products_before = self.products
            u = u + self._cycle(residual, weights, reduction, running)
            residual = v + self._times_jacobian(u * proportions) / proportions - u
            assessment = self._assess(u, v, v_size, residual)
            error = assessment.error
            converged = assessment.converged

            # Rows were taken to be independent. If they are not, their true residuals give that away.
            failed = ~converged & ~error.isnan()
            if is_first_cycle and len(v) > 1 and failed.any() and self._rows_interact():
                return self.solve(joint=True)

            has_progressed = error < best_error * _SLOWEST_RATE ** (self.products - products_before)
            stalled_cycles = (stalled_cycles + 1).masked_fill(has_progressed, 0)
            best_error = torch.fmin(error, best_error)
            running = failed & (stalled_cycles < _MAX_STALLED_CYCLES)
            weights = self._balancing_weights(torch.maximum(assessment.part_sizes, assessment.residual_sizes))
            reduction = self._needed_reduction(assessment, residual * weights)

        # Adding the residual is one more step of u ← v + Jᵀu, which is already paid for.
        u = torch.where(v_size[:, None, None] == 0, 0, u + residual)
        return u * scale, converged, error

    def _assess(self, u: Tensor, v: Tensor, v_size: Tensor, residual: Tensor) -> _Assessment:
        """Judges u by its true residual."""
        # Each part is held to its own size. Where u is far larger than v, so is the error that a residual leaves.
        part_sizes = torch.maximum(self._part_norms(u), self._part_norms(v))
        residual_sizes = self._part_norms(residual)
        part_error = (residual_sizes / part_sizes).masked_fill(residual_sizes == 0, 0).amax(-1)
        part_error = part_error.clamp_max(torch.finfo(v.dtype).max)
        growth = (_norm(u) / v_size).nan_to_num(nan=1.0).clamp_min(1)
        error = part_error * growth
        at_floor = (part_error <= self._settings.floor) & (error <= _LARGEST_EXCUSED_RESIDUAL)
        converged = (error <= self._settings.tol) | at_floor
        return _Assessment(error, converged, growth, part_sizes, residual_sizes)

    def _needed_reduction(self, assessment: _Assessment, weighted_residual: Tensor) -> Tensor:
        """Returns the factor by which the next cycle must shrink the residual, to end at half of the tolerance."""
        growth = assessment.growth
        tolerance = torch.maximum(self._settings.tol / growth, growth.new_tensor(self._finest_tolerance))
        return 0.5 * tolerance * assessment.part_sizes.amax(-1) / _norm(weighted_residual)

    def _cycle(self, residual: Tensor, weights: Tensor, reduction: Tensor, running: Tensor) -> Tensor:
        """Returns a correction to u that shrinks the weighted residual as asked, or else the best one found.

        This is one cycle of GMRES. `weights` scales each element, so that small parts count as much as large ones.
        `reduction` is each system's goal for its new residual, as a share of the old. A system that is not `running`
        gets a correction of 0.
        """
        start = torch.where(running[:, None, None], residual * weights, 0).flatten(1)
        num_systems, dimension = start.shape
        size = vector_norm(start, dim=-1, keepdim=True)
        affordable = min(max(_BASIS_ELEMENTS // start.numel(), _SHORTEST_CYCLE), _LONGEST_CYCLE)
        # One product is kept for the true residual.
        length = min(affordable, dimension, self._settings.max_iter - self.products - 1)
        if length < 1:
            return torch.where(running[:, None, None], residual, 0)
        basis = start.new_empty(num_systems, min(length, _INITIAL_BASIS_VECTORS), dimension)
        vector = start / size.masked_fill(size == 0, 1)
        least_squares = _LeastSquares(running.cpu().numpy(), reduction.cpu().numpy(), torch.finfo(start.dtype).eps)

        # Arnoldi's method builds an orthonormal basis, and the matrix H of I - Jᵀ in that basis, a column at a time.
        for count in range(1, length + 1):
            if count > basis.shape[1]:
                basis = torch.cat([basis, torch.empty_like(basis[:, : length - count + 1])], dim=1)
            basis[:, count - 1] = vector
            image = self._times_jacobian(vector.view_as(residual) / weights) * weights
            vector, column = _orthogonalize(vector - image.flatten(1), basis[:, :count])
            still_running = least_squares.add(column.cpu().numpy())
            if not still_running.any():
                break
            if not still_running.all():
                vector = torch.where(torch.from_numpy(still_running).to(vector.device)[:, None], vector, 0)

        coefficients = least_squares.solution().to(start.dtype).to(start.device)
        correction = size * _combine(coefficients, basis[:, :count])
        return correction.view_as(residual) / weights

    def _proportions(self, scale: Tensor) -> Tensor:
        """Returns each row's `scale` relative to the largest.

        Each row is solved at unit size. If rows interact, a residual is right only with their proportions restored.
        """
        scale = scale.nan_to_num(nan=0.0, posinf=0.0)
        # A row is never scaled down so far that its product would underflow.
        may_be_half_precision = self._settings.floor > 1e-4
        smallest = 2**-8 if may_be_half_precision else torch.finfo(scale.dtype).tiny ** 0.5
        return torch.where(scale > 0, scale / scale.max(), 1).clamp_min(smallest)

    def _times_jacobian(self, vector: Tensor) -> Tensor:
        """Multiplies by Jᵀ, and counts the product."""
        self.products += 1
        return self._product(vector)

    def _part_norms(self, vector: Tensor) -> Tensor:
        """Returns the norm of each part of each system, of shape (systems, parts)."""
        return torch.stack([_norm(part) for part in vector.split(self._widths, dim=-1)], dim=-1)

    def _balancing_weights(self, sizes: Tensor) -> Tensor:
        """Returns a weight for each element, which brings parts of these sizes up to the size of the largest."""
        ratios = (sizes.amax(-1, keepdim=True) / sizes).nan_to_num(nan=1.0, posinf=1.0)
        return spread_over_parts(ratios.clamp_max(1e15), self._widths)[:, None]

    def _rows_interact(self) -> bool:
        """Tests whether Jᵀ carries anything from one row to another.

        It sends noise in through half of the rows, and looks for it in the other half. The halves are split by each bit
        of the row's index in turn. Any two rows differ in some bit, so every pair is tested.
        """
        noise = torch.randn(self._v.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(self._v)
        indices = torch.arange(len(noise), device=noise.device)[:, None, None]
        for bit in range((len(noise) - 1).bit_length()):
            for side in (0, 1):
                is_source = (indices >> bit) % 2 == side
                leak = self._product(noise * is_source).masked_fill(is_source, 0)
                if (leak.abs() > 0).any():
                    return True
        return False


class _LeastSquares:
    """Solves the small problem of a cycle, min ‖e₁ - Hc‖, for each system, on the host and by Givens rotations.

    H is the matrix of I - Jᵀ in the cycle's basis, and e₁ is the cycle's first residual in that basis, at unit size.
    The solution c has the coefficient of each basis vector in the correction to u.

    Args:
        running: Marks the systems that take part in the cycle.
        reduction: For each system, the minimum that is small enough to stop at.
        epsilon: The precision of H, below which a column counts as singular.
    """

    def __init__(self, running: np.ndarray, reduction: np.ndarray, epsilon: float) -> None:
        self._running = running
        self._reduction = reduction
        self._epsilon = epsilon
        self._columns: list[np.ndarray] = []  # of the triangle that the rotations make of H
        self._rotations: list[tuple[np.ndarray, np.ndarray]] = []
        self._right_side: list[np.ndarray] = []
        self._residual = np.ones(len(running))

    def add(self, column: np.ndarray) -> np.ndarray:
        """Takes the next column of H, as (systems, entries), and returns which systems need another."""
        self._running = self._running & np.isfinite(column).all(-1)
        entries = np.where(self._running, column.T, 0).astype(np.float64)
        size = np.linalg.norm(entries, axis=0)
        for index, (cosine, sine) in enumerate(self._rotations):
            upper = cosine * entries[index] + sine * entries[index + 1]
            entries[index + 1] = cosine * entries[index + 1] - sine * entries[index]
            entries[index] = upper
        diagonal = np.hypot(entries[-2], entries[-1])
        # A system that has stopped, or is singular, gets a coefficient of 0 for this column.
        self._running = self._running & (diagonal > self._epsilon * size)
        diagonal = np.where(self._running, diagonal, 1)
        cosine = entries[-2] / diagonal
        sine = entries[-1] / diagonal
        entries[-2] = diagonal
        self._rotations.append((cosine, sine))
        self._columns.append(entries[:-1])
        self._right_side.append(np.where(self._running, cosine * self._residual, 0))
        self._residual = -sine * self._residual
        self._running = self._running & (np.abs(self._residual) > self._reduction)
        return self._running

    def solution(self) -> Tensor:
        """Returns c as (systems, columns), by back substitution."""
        coefficients = np.stack(self._right_side)
        for index, column in reversed(list(enumerate(self._columns))):
            coefficients[index] /= column[index]
            coefficients[:index] -= column[:index] * coefficients[index]
        return torch.from_numpy(coefficients.T.copy())


def _orthogonalize(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the unit vector that extends `basis`, and the coordinates of `vector` in the extended basis."""
    coordinates = torch.zeros_like(basis[..., 0])
    for _ in range(2):  # Gram-Schmidt loses orthogonality to rounding, and a second round restores it.
        with torch.autocast(vector.device.type, enabled=False):
            overlap = (vector[:, None] @ basis.mT)[:, 0]
        vector = vector - _combine(overlap, basis)
        coordinates += overlap
    size = vector_norm(vector, dim=-1, keepdim=True)
    return vector / size.masked_fill(size == 0, 1), torch.cat([coordinates, size], dim=-1)


def _combine(coefficients: Tensor, basis: Tensor) -> Tensor:
    """Returns each system's linear combination of its basis, at full precision even under autocast."""
    with torch.autocast(basis.device.type, enabled=False):
        return (coefficients[:, None] @ basis)[:, 0]


def _norm(vector: Tensor) -> Tensor:
    """Returns the norm of each system's vector."""
    return vector_norm(vector, dim=(1, 2))
