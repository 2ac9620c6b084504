"""A maze network whose map always has a fixed point: learned distances v, and a flow h that follows them.

    v ← max(source, max over the four neighbours' v + gate)     source, gate = -(a learned cost of the cell's symbol)
    h ← (1 at the start) + sum of the neighbours' h · share     share = softmax(MLP(how the v around there compare))

Their form is a strong prior, as in value iteration networks (Tamar et al., 2016), and is not in the paper. Which
distance matters, that a wall blocks, which way the flow turns and where it ends are learned.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init

from .configuration_attractor_grid import AttractorGridConfig
from .grid_puzzles import GOAL, START
from .layers import at_least_float32
from .solver import Solution, SolverSettings, iterate

_OUT_OF_REACH = -1e9
# A cost above this is infinite. Otherwise training would make a wall only as dear as the longest detour that it saw.
_MOST_COST = 8.0
# The relaxation ends exactly, after finitely many passes. Any tolerance above 0 and below its least move finds that.
_EXACT = 1e-30
_FAINTEST = 1e-5  # a flow below this reads as none
_TABLE_SCALE = 5.0  # so that a table of logits gets far at the rate of the other weights


def _neighbours(cells: Tensor, outside: float) -> tuple[Tensor, ...]:
    """Of (batch, height, width, channels): above, below, left and right."""
    around = F.pad(cells, (0, 0, 1, 1, 1, 1), value=outside)
    return around[:, :-2, 1:-1], around[:, 2:, 1:-1], around[:, 1:-1, :-2], around[:, 1:-1, 2:]


class Relaxation(nn.Module):
    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.source_log_costs = nn.Parameter(torch.empty(config.vocab_size, config.relaxation_channels))
        self.gate_log_costs = nn.Parameter(torch.empty(config.vocab_size, config.relaxation_channels))

    def reset_parameters(self) -> None:
        # The channels start out from the goal, the start, the walls and the open cells in turn.
        symbols, channels = (torch.arange(size) for size in self.source_log_costs.shape)
        is_own = symbols[:, None] == GOAL - channels % (GOAL + 1)
        init.copy_(self.source_log_costs, torch.where(is_own, 0.0, 2.0))
        init.normal_(self.gate_log_costs, mean=-0.5, std=0.1)

    def forward(self, input_ids: Tensor, max_iter: int) -> Solution:
        """Each maze is one system: its `value` is (batch, 1, everything)."""
        costs = (at_least_float32(table).exp() for table in (self.source_log_costs, self.gate_log_costs))
        source, gate = (F.embedding(input_ids, torch.where(cost > _MOST_COST, _OUT_OF_REACH, -cost)) for cost in costs)

        def relax(point: Tensor) -> Tensor:
            best = reduce(torch.maximum, _neighbours(point.view_as(source), _OUT_OF_REACH))
            return torch.maximum(source, best + gate).view_as(point)

        return iterate(relax, source.flatten(1)[:, None], SolverSettings("picard", _EXACT, max_iter))


class Flow(nn.Module):
    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.symbol_bias = nn.Parameter(torch.empty(config.vocab_size, config.intermediate_size))
        self.up_proj = nn.Linear(4 * config.relaxation_channels, config.intermediate_size)
        self.down_proj = nn.Linear(config.intermediate_size, 5 * config.hidden_size)

    def reset_parameters(self) -> None:
        init.normal_(self.symbol_bias, std=0.1)

    def forward(self, input_ids: Tensor, relaxed: Tensor) -> Callable[[Tensor], Tensor]:
        """The map of h in these mazes, given the `value` of their relaxation."""
        sides = torch.stack(_neighbours(relaxed.reshape(*input_ids.shape, -1), _OUT_OF_REACH), dim=-2)
        compared = (sides - sides.amax(dim=-2, keepdim=True)).clamp_min(-30).exp().flatten(-2)
        active = F.relu(F.embedding(input_ids, self.symbol_bias) + self.up_proj(compared.to(self.symbol_bias.dtype)))
        # A cell passes its flow on in four shares and loses a fifth, which is what makes the map contract.
        sent = at_least_float32(self.down_proj(active)).unflatten(-1, (5, -1)).softmax(dim=-2)
        shares = [_neighbours(sent[..., side, :], 0.0)[side].contiguous() for side in range(4)]
        # A flow from the goal finds shortest paths too, but cannot learn a rule for ties that is told from the start.
        source = (input_ids == START)[..., None].to(sent.dtype)
        return lambda flow: sum(map(torch.mul, _neighbours(flow, 0.0), shares), source)


class RelaxationNetwork(nn.Module):
    """A latent is h, (batch, height, width, channels). v does not depend on it, and so is solved first."""

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.relaxation, self.flow = Relaxation(config), Flow(config)
        self.head = nn.Linear(config.hidden_size, config.vocab_size)
        self.symbol_logits = nn.Parameter(torch.empty(config.vocab_size, config.vocab_size))

    def reset_parameters(self) -> None:
        init.zeros_(self.head.weight)
        init.zeros_(self.symbol_logits)

    def spread(self, channels: Tensor) -> Tensor:
        return channels[:, None, None]

    def read(self, latent: Tensor, input_ids: Tensor) -> tuple[Tensor, Tensor]:
        levels = (latent.clamp_min(0) + _FAINTEST).log().to(self.head.weight.dtype)
        return self.head(levels) + _TABLE_SCALE * F.embedding(input_ids, self.symbol_logits), levels.mean(dim=(1, 2))
