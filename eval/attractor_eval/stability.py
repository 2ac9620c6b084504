"""The spectral radius of the attractor's map at its solution. Below 1, plain iteration is drawn to that point.

A causal map's Jacobian is block triangular, so its eigenvalues are those of each token's own block. Estimating them on
the whole matrix would mistake news that travels along a row for growth.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

_KRYLOV_STEPS = 48


class _OwnKeysApart:
    """Shows attention all keys twice: without a gradient, for later tokens, and with one, for the token itself."""

    def update(self, keys: Tensor, values: Tensor, _layer_idx: int) -> tuple[Tensor, ...]:
        return tuple(torch.cat([each.detach(), each], dim=2) for each in (keys, values))


def token_radii(model: PreTrainedModel, input_ids: Tensor, **solver: Any) -> Tensor:
    """(batch, length), for rows without padding. Infinite where the solve was not finite."""
    implementation, was_training = model.config._attn_implementation, model.training
    model.eval().set_attn_implementation("sdpa")  # which takes any mask, and has a gradient on every device
    try:
        return _token_radii(model.base_model, input_ids, solver)
    finally:
        model.train(was_training).set_attn_implementation(implementation)


def _token_radii(base: Any, input_ids: Tensor, solver: dict[str, Any]) -> Tensor:
    given: list[Any] = []
    with torch.no_grad(), base.attractor.register_forward_pre_hook(lambda _, arguments: given.extend(arguments)):
        solved = base(input_ids, use_cache=False, output_solver_trace=True, **solver)
    point, everything = solved.solver_iterates[-1].clone().requires_grad_(), slice(0, input_ids.shape[1])
    proposal, context = given[0].to(point), given[1]
    own = torch.eye(input_ids.shape[1], dtype=torch.bool, device=point.device)
    for kind, mask in context.masks.items():
        table: Any = mask.part(everything, everything, as_table=True).form
        context.masks[kind] = mask._replace(form=torch.cat([table & ~own, table & own], dim=-1))
    with torch.enable_grad():
        image = base.attractor.map(point, proposal, context._replace(cache=_OwnKeysApart()))
    return _largest_eigenvalues(lambda v: torch.autograd.grad(image, point, v, retain_graph=True)[0], point)


def _largest_eigenvalues(multiply: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """In size, by Arnoldi's method, for a matrix that acts on each vector along the last dimension alone."""
    steps = min(_KRYLOV_STEPS, like.shape[-1])
    basis, small = (
        like.new_zeros(*like.shape[:-1], steps, like.shape[-1]),
        like.new_zeros(*like.shape[:-1], steps, steps),
    )
    vector = torch.randn(like.shape[-1], generator=torch.Generator().manual_seed(0)).to(like).expand_as(like)
    vector = vector / vector.norm(dim=-1, keepdim=True)
    for step in range(steps):
        basis[..., step, :] = vector
        vector = multiply(vector)
        before = vector.norm(dim=-1, keepdim=True)
        for _ in range(2):  # once leaves too much rounding behind
            along = (basis * vector[..., None, :]).sum(-1)
            small[..., step] += along
            vector = vector - (along[..., None] * basis).sum(-2)
        # With nothing new left, every eigenvalue in reach has been found.
        size = vector.norm(dim=-1, keepdim=True)
        is_new = size > 1e-5 * before
        small[..., step + 1 : step + 2, step], vector = size * is_new, torch.where(is_new, vector / size, 0)
    small = small.cpu().double()
    finite = small.isfinite().all(dim=(-1, -2))
    return torch.linalg.eigvals(small.where(finite[..., None, None], 0)).abs().amax(-1).where(finite, torch.inf)
