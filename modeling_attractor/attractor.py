"""The attractor: its map F, and the solve that refines a proposal to F's fixed point."""

import math
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from transformers import initialization as init

from .attention import Context, takes_tables
from .cache import SolveCache, plan_rounds, solve_in_rounds
from .causality import check_causal
from .configuration_attractor import AttractorConfig
from .decoder import Block
from .extensions import BLOCKS
from .gradients import GradientSettings, SameDraws, jacobian_penalty, solve
from .layers import MLP_SCALE, at_least_float32
from .solver import SOLVERS, Solution, SolverSettings, iterate, rounding_floor

_ONE_PASS = SolverSettings(tol=0, max_iter=1)
_NO_GRADIENT = GradientSettings()  # making one shows in the time of a decoded token


class AttractorLayer(Block):
    """A block whose branches are gated channel by channel, which keeps the map contractive.

    A block of your own needs only this constructor's and this `forward`'s arguments. See `register_block`.
    """

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx, config.attractor_output_scale)
        self.gate_init, self.gate_max = config.gate_init, config.gate_max
        self.attn_gate = nn.Parameter(torch.zeros(config.hidden_size))
        self.mlp_gate = nn.Parameter(torch.zeros(config.hidden_size))

    def reset_parameters(self) -> None:
        share = min(self.gate_init / self.gate_max, 1 - 1e-6)
        for gate in (self.attn_gate, self.mlp_gate):
            init.constant_(gate, math.log(share / (1 - share)))

    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        """`hidden` is (batch, length, width), in float32 at least. So is the result, which includes it."""
        memo = {} if context.memo is None else context.memo
        if self not in memo:
            memo[self] = [gate.to(hidden.dtype).sigmoid() for gate in (self.attn_gate, self.mlp_gate)]
        attn_gate, mlp_gate = memo[self]
        hidden = hidden.addcmul(self.self_attn(self.input_layernorm(hidden), context), attn_gate, value=self.gate_max)
        mixed = self.mlp(self.post_attention_layernorm(hidden))
        return hidden.addcmul(mixed, mlp_gate, value=MLP_SCALE * self.gate_max)


class Attractor(nn.Module):
    """Refines hidden states, whatever made them. Its layers take the numbers, and so the cache slots, that it is given.

    One call is a whole solve, so that sharding gathers these weights once however many passes a process takes.
    """

    def __init__(self, config: AttractorConfig, layer_indices: range) -> None:
        super().__init__()
        self.config, self.layer_indices = config, layer_indices
        if config.injection == "concat":
            self.inject_proj = nn.Linear(2 * config.hidden_size, config.hidden_size, bias=False)
        block = BLOCKS[config.attractor_block] if config.attractor_block else AttractorLayer
        self.layers = nn.ModuleList(block(config, index) for index in layer_indices)
        self._solvers_found_causal: list[Any] = []

    @property
    def dtype(self) -> torch.dtype:
        # In `nn.DataParallel`'s replicas, weights are plain attributes.
        weights = chain(self.layers.parameters(), (getattr(each, "weight", None) for each in self.layers.modules()))
        return next(
            (each.dtype for each in weights if torch.is_tensor(each) and each.is_floating_point()), torch.float32
        )

    def map(self, point: Tensor, proposal: Tensor, context: Context) -> Tensor:
        """F(y) = c + Δ(y + c), where c is the proposal and Δ the sum of the layers' gated branches."""
        injection = self.config.injection
        if injection == "add":
            injected = point + proposal
        elif injection == "concat":
            injected = self.inject_proj(torch.cat([point, proposal], dim=-1).to(self.dtype)).to(point)
        elif self.config.gradient in ("unrolled", "truncated"):
            injected = point
        else:
            # The proposal is only the start, and the solve is not differentiated: credit it with the point's gradient.
            injected = point + (proposal - proposal.detach())
        hidden = injected
        for layer in self.layers:
            hidden = layer(hidden, context)
        hidden = hidden.to(point.device)
        if injection == "add":
            return hidden - point  # the layers return y + c + Δ
        return hidden if injection == "none" else proposal + (hidden - injected)

    def forward(
        self, proposal: Tensor, context: Context, settings: SolverSettings, block_size: int = 0, trace: bool = False
    ) -> Solution:
        """`proposal` is (batch, length, width), and `context` has its mask, positions and cache.

        A decoded token is an input of length 1, and is solved like any other.
        """
        proposal, (real, starts) = at_least_float32(proposal), context.documents()
        if not settings.max_iter:
            return iterate(lambda point: point, proposal, settings, real=real, trace=trace)
        if self.training and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._check_extensions(settings, proposal.device)
        options: dict[str, Any] = {"floor": rounding_floor(self.dtype, proposal.device), "probe": True, "trace": trace}
        rounds = plan_rounds(block_size, context, real, starts) if 0 < block_size < proposal.shape[1] else []
        # Mostly there are no rounds, no dropout and no cache, and `fn` is just the map with this proposal and context.
        memory, draws = SolveCache(self.config, context), self._draws(proposal.device)
        apply = self.map if draws is None else partial(draws, self.map)
        whole = context._replace(
            cache=None if context.cache is None else memory,
            attentions=None,
            memo={} if proposal.shape[1] == 1 and not torch.is_grad_enabled() else None,
        )

        def fn(point: Tensor) -> Tensor:
            if rounds and draws and draws.drew:  # dropout's masks were drawn block by block
                return search(point, _ONE_PASS).value
            return apply(point, proposal, whole)

        def search(start: Tensor, settings: SolverSettings, **more: Any) -> Solution:
            if rounds:
                found = solve_in_rounds(apply, rounds, proposal, whole, memory, start, settings, starts, options | more)
            else:
                found = iterate(fn, start, settings, real=real, starts=starts, **options, **more)
            memory.commit(self.layer_indices, proposal)  # now, so that the gradient's passes leave no trace
            return found

        own_search = search if rounds or context.cache is not None else None
        gradient = self.config.gradient_settings() if torch.is_grad_enabled() else _NO_GRADIENT
        solution = solve(fn, self._start(proposal), settings, gradient, own_search, real=real, starts=starts, **options)
        if context.attentions is not None:
            apply(solution.point, proposal, whole._replace(attentions=context.attentions))
        if self.config.jacobian_penalty and self.training and torch.is_grad_enabled():
            if not takes_tables(self.config):
                raise ValueError("jacobian_penalty needs second derivatives. Load with attn_implementation='sdpa'.")
            return solution._replace(jacobian_penalty=jacobian_penalty(fn, solution.point, real))
        return solution

    def _check_extensions(self, settings: SolverSettings, device: torch.device) -> None:
        """Before the first training step with a user's own block or solver, checks that it is causal."""
        is_built_in = isinstance(settings.method, str) and settings.method in SOLVERS.built_in
        if (is_built_in and not self.config.attractor_block) or settings.method in self._solvers_found_causal:
            return
        check_causal(Attractor, self.config, self.layer_indices, settings, device)
        self._solvers_found_causal.append(settings.method)

    def _draws(self, device: torch.device) -> SameDraws | None:
        if torch.compiler.is_compiling() or not any(module.training for module in self.modules()):
            return None
        return SameDraws({device, *(weight.device for weight in self.parameters())})

    def _start(self, proposal: Tensor) -> Tensor:
        if self.config.solver_init == "zero":
            return torch.zeros_like(proposal)
        if self.config.solver_init == "gaussian":
            return torch.randn_like(proposal) * self.config.init_std
        return proposal
