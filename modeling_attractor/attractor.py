"""The attractor: its map F, and the solve that refines a proposal to F's fixed point."""

import torch
from torch import Tensor, nn
from transformers.cache_utils import Cache

from .configuration_attractor import AttractorConfig
from .gradients import jacobian_penalty, solve_with_gradient
from .layers import Block, KeyValueStore, Positions, at_least_float32
from .solve_cache import SolveCache
from .solver import Running, Solution, SolverSettings, rounding_floor

# Picking out the running tokens costs copies and attention's causal shortcut. It pays below this share of a row.
PICK_BELOW = 0.85


class AttractorLayer(Block):
    """A block whose branches are gated channel by channel, which keeps the map contractive."""

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx, config.attractor_output_scale)
        self.gate_max = config.gate_max
        self.attn_gate = nn.Parameter(torch.zeros(config.hidden_size))
        self.mlp_gate = nn.Parameter(torch.zeros(config.hidden_size))

    def forward(
        self, hidden: Tensor, positions: Positions, cache: KeyValueStore | None, attentions: list[Tensor] | None
    ) -> Tensor:
        attended = self.self_attn(self.input_layernorm(hidden), positions, cache, attentions)
        hidden = hidden.addcmul(attended, self.attn_gate.to(hidden.dtype).sigmoid(), value=self.gate_max)
        mixed = self.mlp(self.post_attention_layernorm(hidden))
        return hidden.addcmul(mixed, self.mlp_gate.to(hidden.dtype).sigmoid(), value=self.gate_max)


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
        attentions: list[Tensor] | None = None,
    ) -> Tensor:
        """F(y) = c + Δ(y + c), where c is the proposal and Δ the sum of the layers' gated branches."""
        if self.config.injection == "add":
            injected = point + proposal
        elif self.config.injection == "concat":
            dtype = self.layers[0].get_parameter("attn_gate").dtype
            injected = self.inject_proj(torch.cat([point, proposal], dim=-1).to(dtype)).to(point.dtype)
        elif self.config.gradient == "unrolled":
            injected = point
        else:
            # The proposal is only the start, and the solve is not differentiated: credit it with the point's gradient.
            injected = point + (proposal - proposal.detach())
        hidden = injected
        for layer in self.layers:
            hidden = layer(hidden, positions, cache, attentions)
        return hidden if self.config.injection == "none" else proposal + (hidden - injected)

    def forward(
        self,
        proposal: Tensor,
        positions: Positions,
        slots: Tensor,
        cache: Cache | None,
        settings: SolverSettings,
        attentions: list[Tensor] | None = None,
        trace: bool = False,
    ) -> tuple[Solution, Tensor | None]:
        """Returns the solution and, in training, each token's Jacobian penalty if the configuration asks for it.

        `proposal` is (batch, length, width); `slots` (1, length) numbers its tokens among the cache's.
        """
        floor = rounding_floor(self.layers[0].get_parameter("attn_gate").dtype, proposal.device)
        proposal = at_least_float32(proposal)
        real = _real_tokens(positions.mask, slots)
        memory = SolveCache(cache, slots)
        # With no cache to fill and no token that could stop early, passes have nothing to hand on.
        remembers = cache is not None or settings.tol > 0

        def one_pass(point: Tensor, running: Running | None) -> Tensor:
            if running is None:
                return self.map(point, proposal, positions, memory if remembers else None)
            if running.most >= PICK_BELOW * point.shape[1]:
                return self.map(point, proposal, positions, memory.for_pass(slots, running.mask))
            return self._map_running(point, proposal, positions, memory, running)

        def pure_pass(point: Tensor) -> Tensor:
            return self.map(point, proposal, positions, memory.for_reading())

        solution = solve_with_gradient(
            one_pass,
            pure_pass if remembers else None,
            self._start(proposal) if settings.max_iter else proposal,
            settings,
            self.config.gradient_settings(),
            real=real,
            floor=floor,
            trace=trace,
        )
        if settings.max_iter == 0:
            return solution, None
        if attentions is not None:
            self.map(solution.point, proposal, positions, memory.for_reading(), attentions)
        penalized = self.config.jacobian_penalty and self.training and torch.is_grad_enabled()
        return solution, jacobian_penalty(pure_pass, solution.point, real) if penalized else None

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
            mask = pick(positions.mask.transpose(1, 2)).transpose(1, 2)
        image = self.map(
            pick(point),
            pick(proposal),
            Positions(pick(positions.cos), pick(positions.sin), mask),
            memory.for_pass(slots, pick(running.mask)),
        )
        return point.index_put((rows, picked), image)


def _real_tokens(mask: Tensor | None, slots: Tensor) -> Tensor | None:
    """(batch, length), False at padding: a token is real if it may attend to itself."""
    if mask is None:
        return None
    own = mask[:, 0].take_along_dim(slots[..., None], dim=-1).squeeze(-1)
    return own if own.dtype == torch.bool else own > -1e4
