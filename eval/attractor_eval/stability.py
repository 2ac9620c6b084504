"""Estimates the spectral radius of the attractor's map at its solution. Below 1, plain iteration converges there.

The map F is one iteration of the solver, and its solution is the y for which F(y) = y. Plain iteration sets y to F(y)
again and again. The spectral radius is the largest absolute eigenvalue of F's Jacobian.

The Jacobian of a causal map is block triangular, so its eigenvalues are those of the blocks on its diagonal. Each such
block says how one token's output depends on that token's own input. An estimate on the whole matrix would mistake a
change that is passed on from token to token for one that grows.

So the map is applied once at the solution, with an attention in which no gradient flows from one token to another.
Arnoldi's method then estimates every token's largest eigenvalue at once, from backward passes through that map.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

_MAX_ARNOLDI_STEPS = 48
# A vector that orthogonalization shrinks below this share of its size holds nothing but rounding.
_MIN_NEW_SHARE = 1e-5


class _DoubledKeys:
    """Stands in for a cache, and shows attention every key and value twice: first detached, and then with a graph.

    `_map_at_solution` masks the two copies so that a token reads the detached copies of other tokens, and its own copy
    with the graph. Attention then gives its usual output, but no gradient flows between tokens.
    """

    def update(self, keys: Tensor, values: Tensor, _layer_idx: int) -> tuple[Tensor, Tensor]:
        """Returns the doubled keys and values, and stores nothing."""
        return torch.cat([keys.detach(), keys], dim=2), torch.cat([values.detach(), values], dim=2)


def token_radii(model: PreTrainedModel, input_ids: Tensor, **solver: Any) -> Tensor:
    """Estimates the spectral radius of each token's block of the Jacobian, at the point where the solve ends.

    Args:
        model: An Attractor language model.
        input_ids: Token ids of shape (batch, length), without padding.
        **solver: Solver arguments of the model's `forward`, such as `solver_tol` and `solver_max_iter`.

    Returns:
        The radii, of shape (batch, length), on the CPU. A radius is infinite where the solve was not finite.
    """
    implementation = model.config._attn_implementation
    was_training = model.training
    model.eval()
    model.set_attn_implementation("sdpa")  # it takes any mask, and has a gradient on every device
    try:
        point, image = _map_at_solution(model.base_model, input_ids, solver)

        def times_transposed_jacobian(vector: Tensor) -> Tensor:
            """Multiplies by the transposed Jacobian in one backward pass. It has the same eigenvalues."""
            return torch.autograd.grad(image, point, vector, retain_graph=True)[0]

        return _largest_eigenvalues(times_transposed_jacobian, point)
    finally:
        model.train(was_training)
        model.set_attn_implementation(implementation)


def _map_at_solution(base_model: Any, input_ids: Tensor, solver: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """Solves, and returns the solution y and F(y), with a graph that links each token only to itself."""
    # The hook catches what the model gives its attractor: the *proposal*, which is the backbone's output and an input
    # of F, and the *context*, which holds the attention's masks and cache.
    attractor_inputs: list[Any] = []
    hook = base_model.attractor.register_forward_pre_hook(lambda _, arguments: attractor_inputs.extend(arguments))
    with torch.no_grad(), hook:
        output = base_model(input_ids, use_cache=False, output_solver_trace=True, **solver)
    point = output.solver_iterates[-1].clone().requires_grad_()
    proposal = attractor_inputs[0].to(point)
    context = attractor_inputs[1]

    # Of the doubled keys, a token sees the detached copies of earlier tokens, and the copy with a graph of itself.
    length = input_ids.shape[1]
    all_tokens = slice(0, length)
    is_self = torch.eye(length, dtype=torch.bool, device=point.device)
    for layer_type, mask in context.masks.items():
        # This is the mask as booleans, with an entry for each pair of tokens.
        is_visible = mask.part(all_tokens, all_tokens, as_table=True).form
        context.masks[layer_type] = mask._replace(form=torch.cat([is_visible & ~is_self, is_visible & is_self], dim=-1))
    with torch.enable_grad():
        image = base_model.attractor.map(point, proposal, context._replace(cache=_DoubledKeys()))
    return point, image


def _largest_eigenvalues(multiply: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Estimates the largest absolute eigenvalue of many matrices at once, by Arnoldi's method.

    `multiply` takes a tensor of the shape of `like`, and multiplies each vector along the last dimension by its own
    matrix. The result has one number for each of those vectors.

    Arnoldi's method multiplies a random vector by the matrix again and again, and keeps an orthonormal basis of the
    results. It needs only those products, so the matrix is never built.
    """
    *batch_shape, width = like.shape
    num_steps = min(_MAX_ARNOLDI_STEPS, width)
    basis = like.new_zeros(*batch_shape, num_steps, width)
    # Each matrix restricted to its basis. The eigenvalues of this small matrix approach the largest of the full one.
    hessenberg = like.new_zeros(*batch_shape, num_steps, num_steps)

    vector = torch.randn(width, generator=torch.Generator().manual_seed(0)).to(like).expand_as(like)
    vector = vector / vector.norm(dim=-1, keepdim=True)
    for step in range(num_steps):
        basis[..., step, :] = vector
        vector = multiply(vector)
        size_before = vector.norm(dim=-1, keepdim=True)
        for _ in range(2):  # one round of Gram-Schmidt leaves too much rounding behind
            overlaps = (basis * vector[..., None, :]).sum(-1)
            hessenberg[..., step] += overlaps
            vector = vector - (overlaps[..., None] * basis).sum(-2)
        # Where no new direction is left, every eigenvalue within reach has been found.
        size = vector.norm(dim=-1, keepdim=True)
        is_new = size > _MIN_NEW_SHARE * size_before
        hessenberg[..., step + 1 : step + 2, step] = size * is_new
        vector = torch.where(is_new, vector / size, 0)

    hessenberg = hessenberg.cpu().double()
    is_finite = hessenberg.isfinite().all(dim=(-1, -2))
    eigenvalues = torch.linalg.eigvals(hessenberg.where(is_finite[..., None, None], 0))
    return eigenvalues.abs().amax(-1).where(is_finite, torch.inf)
