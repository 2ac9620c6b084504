"""The attractor: its map F, and the solve that refines a proposal to F's fixed point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers.cache_utils import Cache

from .attention_kernels import takes_tables
from .blocks import Round, plan_rounds, solve_in_rounds
from .configuration_attractor import AttractorConfig
from .gradients import (
    differentiates_all,
    jacobian_penalty,
    solve_with_gradient,
    with_equilibrium_gradient,
    with_replayed_gradient,
)
from .layers import Block, Collected, KeyValueStore, Positions, at_least_float32
from .masks import Band, document_starts, lowest_keys, real_tokens
from .next_token import solve_next_token
from .random_draws import SameDraws
from .solve_cache import SolveCache
from .solver import Running, Solution, SolverSettings, rounding_floor, solve

# Picking out the running tokens costs copies and attention's causal shortcut. It pays below this share of a row.
PICK_BELOW = 0.85
_ANY_SHAPE_IS_FREE = ("cpu",)
_ONE_PASS = SolverSettings(tol=0, max_iter=1)


def picked_tokens(running: int, length: int, device: torch.device) -> int:
    """An accelerator plans its kernels anew for every shape, so there a row of any length has five."""
    if device.type in _ANY_SHAPE_IS_FREE:
        return running
    return next(count for eighths in (1, 2, 4, 6, 8) if (count := -(-length * eighths // 8)) >= running)


def is_decoding(hidden: Tensor, cache: Cache | None) -> bool:
    return cache is not None and hidden.shape[1] == 1 and not torch.is_grad_enabled()


class AttractorLayer(Block):
    """A block whose branches are gated channel by channel, which keeps the map contractive."""

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx, config.attractor_output_scale)
        self.gate_max = config.gate_max
        self.attn_gate = nn.Parameter(torch.zeros(config.hidden_size))
        self.mlp_gate = nn.Parameter(torch.zeros(config.hidden_size))

    def forward(
        self, hidden: Tensor, positions: Positions, cache: KeyValueStore | None, attentions: Collected | None
    ) -> Tensor:
        attn_gate, mlp_gate = self._gates(hidden, cache)
        attended = self.self_attn(self.input_layernorm(hidden), positions, cache, attentions)
        hidden = hidden.addcmul(attended, attn_gate, value=self.gate_max)
        return hidden.addcmul(self.mlp(self.post_attention_layernorm(hidden)), mlp_gate, value=self.gate_max)

    def _gates(self, hidden: Tensor, cache: Any) -> list[Tensor]:
        """A decoded token's passes share them."""
        known = cache.gates if isinstance(cache, SolveCache) and is_decoding(hidden, cache.cache) else {}
        if (index := self.self_attn.layer_idx) not in known:
            known[index] = [gate.to(hidden.dtype).sigmoid() for gate in (self.attn_gate, self.mlp_gate)]
        return known[index]


class Attractor(nn.Module):
    """One call is a whole solve, so that sharding gathers these weights once however many passes a process takes."""

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__()
        self.config = config
        if config.injection == "concat":
            self.inject_proj = nn.Linear(2 * config.hidden_size, config.hidden_size, bias=False)
        indices = range(config.num_backbone_layers, config.num_hidden_layers)
        self.layers = nn.ModuleList(AttractorLayer(config, index) for index in indices)

    def map(
        self,
        point: Tensor,
        proposal: Tensor,
        positions: Positions,
        cache: SolveCache | None = None,
        attentions: Collected | None = None,
    ) -> Tensor:
        """F(y) = c + Δ(y + c), where c is the proposal and Δ the sum of the layers' gated branches."""
        injection = self.config.injection
        if injection == "add":
            injected = point + proposal
        elif injection == "concat":
            dtype = self.layers[0].get_parameter("attn_gate").dtype
            injected = self.inject_proj(torch.cat([point, proposal], dim=-1).to(dtype)).to(point)
        elif self.config.gradient in ("unrolled", "truncated"):
            injected = point
        else:
            # The proposal is only the start, and the solve is not differentiated: credit it with the point's gradient.
            injected = point + (proposal - proposal.detach())
        hidden = injected
        for layer in self.layers:
            hidden = layer(hidden, positions, cache, attentions)
        hidden = hidden.to(point.device)
        if injection == "add":
            return hidden - point
        return hidden if injection == "none" else proposal + (hidden - injected)

    def forward(
        self,
        proposal: Tensor,
        positions: Positions,
        slots: Tensor,
        cache: Cache | None,
        settings: SolverSettings,
        attentions: Collected | None = None,
        trace: bool = False,
        block_size: int = 0,
    ) -> tuple[Solution, Tensor | None]:
        """Returns the solution and, in training, each token's Jacobian penalty if the configuration asks for it.

        `proposal` is (batch, length, width); `slots` (1, length) numbers its tokens among the keys.
        """
        floor = rounding_floor(self.layers[0].get_parameter("attn_gate").dtype, proposal.device)
        proposal = at_least_float32(proposal)
        real = real_tokens(positions.mask, slots)
        starts = document_starts(positions.mask, slots, real)
        memory = SolveCache(cache, slots, differentiable=torch.is_grad_enabled())
        draws = self._draws(proposal.device)
        apply = self.map if draws is None else partial(draws, self.map)
        # With no cache to fill and no token that could stop early, passes have nothing to hand on.
        remembers = cache is not None or settings.tol > 0

        def one_pass(point: Tensor, running: Running | None) -> Tensor:
            if running is None:
                return apply(point, proposal, positions, memory if remembers else None)
            running = running._replace(most=picked_tokens(running.most, point.shape[1], point.device))
            # Picked tokens would meet other tokens' dropout masks.
            if (
                running.most >= PICK_BELOW * point.shape[1]
                or isinstance(positions.mask, Band)
                or (draws and draws.drew)
            ):
                return apply(point, proposal, positions, memory.for_pass(slots, running.mask))
            return self._map_running(point, proposal, positions, memory, running)

        def pure_pass(point: Tensor) -> Tensor:
            if rounds and draws and draws.drew:  # the masks were drawn block by block
                return in_blocks(memory.for_replay(), point, _ONE_PASS).value
            return apply(point, proposal, positions, memory.for_reading())

        start, gradient = self._start(proposal) if settings.max_iter else proposal, self.config.gradient_settings()
        rounds = []
        if settings.max_iter and 0 < block_size < proposal.shape[1]:
            rounds = plan_rounds(block_size, slots, lowest_keys(positions.mask, slots), real, starts)
        in_blocks = partial(self._solve_in_blocks, apply, rounds, proposal, positions, starts, floor)
        if is_decoding(proposal, cache) and settings.max_iter and not trace:
            solution = solve_next_token(lambda point: one_pass(point, None), start, settings, real, floor)
        elif not rounds:
            pure = pure_pass if remembers else None
            options: dict[str, Any] = {"real": real, "floor": floor, "trace": trace, "starts": starts, "probe": True}
            solution = solve_with_gradient(one_pass, pure, start, settings, gradient, **options)
        elif differentiates_all(settings, gradient):
            solution = in_blocks(memory, start, settings, trace)
        else:
            look_back = gradient.truncated_steps if gradient.mode == "truncated" else 0
            with torch.no_grad():
                solution = in_blocks(memory, start, settings, trace, look_back)
            if look_back:
                replay = partial(in_blocks, memory.for_replay())
                solution = with_replayed_gradient(solution, replay, start, settings, gradient)
            else:
                solution = with_equilibrium_gradient(solution, pure_pass, gradient, floor)
        memory.commit()
        if settings.max_iter == 0:
            return solution, None
        if attentions is not None:
            apply(solution.point, proposal, positions, memory.for_reading(), attentions)
        penalized = self.config.jacobian_penalty and self.training and torch.is_grad_enabled()
        if penalized and not takes_tables(self.config):
            raise ValueError("jacobian_penalty needs second derivatives. Load with attn_implementation='sdpa'.")
        return solution, jacobian_penalty(pure_pass, solution.point, real) if penalized else None

    def _draws(self, device: torch.device) -> SameDraws | None:
        if torch.compiler.is_compiling() or not any(module.training for module in self.modules()):
            return None
        return SameDraws({device, *(weight.device for weight in self.parameters())})

    def _solve_in_blocks(
        self,
        apply: Callable[..., Tensor],
        rounds: list[Round],
        proposal: Tensor,
        positions: Positions,
        starts: Tensor | None,
        floor: float,
        memory: SolveCache,
        start: Tensor,
        settings: SolverSettings,
        trace: bool = False,
        look_back: int = 0,
    ) -> Solution:
        def solve_round(one: Round) -> Solution:
            own_proposal = proposal[:, one.tokens]
            own_positions = positions.part(memory.slots, one.tokens, one.keys, takes_tables(self.config))
            block = memory.for_block(one.tokens, one.members, one.keys)

            def one_pass(point: Tensor, running: Running | None) -> Tensor:
                written = block if running is None else block.for_pass(block.slots, running.mask)
                return apply(point, own_proposal, own_positions, written)

            options: dict[str, Any] = {"floor": floor, "trace": trace, "starts": one.starts, "look_back": look_back}
            return solve(one_pass, start[:, one.tokens], settings, real=one.members, probe=True, **options)

        return solve_in_rounds(solve_round, rounds, start, starts)

    def _start(self, proposal: Tensor) -> Tensor:
        if self.config.solver_init == "zero":
            return torch.zeros_like(proposal)
        if self.config.solver_init == "gaussian":
            return torch.randn_like(proposal) * self.config.init_std
        return proposal

    def _map_running(
        self, point: Tensor, proposal: Tensor, positions: Positions, memory: SolveCache, running: Running
    ) -> Tensor:
        """F for the running tokens alone. Rows with fewer than the most are filled up with stopped ones."""
        batch = len(point)
        rows = torch.arange(batch, device=point.device)[:, None]
        picked = running.mask.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, : running.most]

        def pick(per_token: Tensor) -> Tensor:
            return per_token.expand(batch, *per_token.shape[1:])[rows, picked]

        slots = pick(memory.slots)
        if positions.mask is None:
            num_keys = next(iter(memory.layers.values()))[0].shape[2]
            mask = (torch.arange(num_keys, device=point.device) <= slots[..., None])[:, None]
        else:
            assert isinstance(positions.mask, Tensor)
            mask = pick(positions.mask.transpose(1, 2)).transpose(1, 2)
        image = self.map(
            pick(point),
            pick(proposal),
            Positions(pick(positions.cos), pick(positions.sin), mask),
            memory.for_pass(slots, pick(running.mask)),
        )
        return point.index_put((rows, picked), image)
