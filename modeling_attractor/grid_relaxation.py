"""Defines a maze network whose map, the update that is iterated, always has a fixed point.

The network works in two stages. `Relaxation` solves for learned distances v, which are stored negated, so that nearer
is larger. `Flow` then gives the map of a flow h, which spreads from the maze's start along them:

    v ← max(source, gate + the largest v of the four neighbours)    source, gate = -(a learned cost of the symbol)
    h ← (1 at the start) + the sum of the neighbours' h · share     share = softmax(MLP(how the nearby v compare))

A *symbol* is what a cell holds: open space, a wall, the start or the goal. `source` is for beginning a path at a cell,
and `gate` for entering it. Each cell has several distances, each with costs of its own. These are the *channels* of v.

`RelaxationNetwork` holds both, and reads the path from where the flow is strong.

This form is a strong prior, as in value iteration networks (Tamar et al., 2016), and is not in the paper. The network
still has to learn which distance matters, that a wall blocks, which way the flow turns and where the flow ends.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init

from .configuration_attractor_grid import AttractorGridConfig
from .grid_puzzles import GOAL, START, neighbours
from .layers import at_least_float32
from .solver import Solution, SolverSettings, iterate

_NUM_SIDES = 4
# The v of a cell that cannot be reached.
_OUT_OF_REACH = -1e9
# A cost above this counts as infinite. Otherwise training would make a wall only as costly as the longest detour that
# it saw, and a larger maze would be solved through its walls.
_MAX_COST = 8.0
# After finitely many iterations the distances stop changing altogether, and the solve should then stop. A tolerance
# of 0 would make the solver run all `max_iter` iterations, so this one is above 0 but smaller than any real change.
_RELAXATION_TOLERANCE = 1e-30
# A flow below this reads as no flow.
_MIN_FLOW = 1e-5
# `symbol_logits` is multiplied by this, so that it reaches large logits at the learning rate of the other weights.
_SYMBOL_LOGITS_SCALE = 5.0


class Relaxation(nn.Module):
    """Measures distances across a maze by the Bellman-Ford relaxation, with learned costs.

    It measures `relaxation_channels` distances side by side. For each of these channels, a symbol has one cost for
    beginning a path at a cell (source), and one for entering a cell (gate). The weights are the costs' logarithms.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.source_log_costs = nn.Parameter(torch.empty(config.vocab_size, config.relaxation_channels))
        self.gate_log_costs = nn.Parameter(torch.empty(config.vocab_size, config.relaxation_channels))

    def reset_parameters(self) -> None:
        """Makes the channels measure from the goal, the start, the walls and the open cells, in turn."""
        vocab_size, num_channels = self.source_log_costs.shape
        # The token ids are 0 for open space, 1 for a wall, 2 for the start and 3 for the goal. This is 3, 2, 1, 0, 3...
        source_symbols = GOAL - torch.arange(num_channels) % (GOAL + 1)
        is_source = torch.arange(vocab_size)[:, None] == source_symbols
        # A path costs e⁰ = 1 to begin at the channel's own symbol, and e² ≈ 7.4 at any other, just below `_MAX_COST`.
        init.copy_(self.source_log_costs, torch.where(is_source, 0.0, 2.0))
        # Entering any cell costs about exp(-0.5) ≈ 0.6 at first, even a wall.
        init.normal_(self.gate_log_costs, mean=-0.5, std=0.1)

    def forward(self, input_ids: Tensor, max_iter: int) -> Solution:
        """Solves for the distances v.

        Args:
            input_ids: Mazes of shape (batch, height, width).
            max_iter: The most iterations. Each one carries the distances one cell further.

        Returns:
            The solver's result. Each maze is one system, so `value` has the shape
            (batch, 1, height * width * relaxation_channels).
        """
        source = _negated_costs(self.source_log_costs, input_ids)
        gate = _negated_costs(self.gate_log_costs, input_ids)

        def relax(point: Tensor) -> Tensor:
            """Lets each cell keep the better of beginning a path there, and of extending its best neighbour's path."""
            best_neighbour = reduce(torch.maximum, neighbours(point.view_as(source), _OUT_OF_REACH))
            return torch.maximum(source, best_neighbour + gate).view_as(point)

        # "picard" is plain iteration. The solver takes (batch, length, width), so each maze is flattened to one
        # position.
        return iterate(relax, source.flatten(1)[:, None], SolverSettings("picard", _RELAXATION_TOLERANCE, max_iter))


def _negated_costs(log_costs: Tensor, input_ids: Tensor) -> Tensor:
    """Returns minus the cost of each cell's symbol, of shape (batch, height, width, channels).

    `log_costs` is (vocab_size, channels). A cost above `_MAX_COST` gives `_OUT_OF_REACH`.
    """
    costs = at_least_float32(log_costs).exp()
    return F.embedding(input_ids, torch.where(costs > _MAX_COST, _OUT_OF_REACH, -costs))


class Flow(nn.Module):
    """Decides from the distances what share of its flow each cell sends to each neighbour.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.symbol_bias = nn.Parameter(torch.empty(config.vocab_size, config.intermediate_size))
        self.up_proj = nn.Linear(_NUM_SIDES * config.relaxation_channels, config.intermediate_size)
        self.down_proj = nn.Linear(config.intermediate_size, (_NUM_SIDES + 1) * config.hidden_size)

    def reset_parameters(self) -> None:
        """Initializes the bias of each symbol. The model initializes the linear layers."""
        init.normal_(self.symbol_bias, std=0.1)

    def forward(self, input_ids: Tensor, relaxed: Tensor) -> Callable[[Tensor], Tensor]:
        """Builds the map of the flow in these mazes.

        Args:
            input_ids: Mazes of shape (batch, height, width).
            relaxed: Their distances, which are the `value` that `Relaxation` returns.

        Returns:
            A function that moves a flow of shape (batch, height, width, hidden_size) one cell further.
        """
        distances = relaxed.reshape(*input_ids.shape, -1)
        around = torch.stack(neighbours(distances, _OUT_OF_REACH), dim=-2)
        # In each channel, the neighbour with the shortest distance gets a closeness of 1 and the others less, whatever
        # the size of the maze. The least closeness is exp(-30) ≈ 1e-13, which a neighbour out of reach gets too.
        behind_nearest = around - around.amax(dim=-2, keepdim=True)
        closeness = behind_nearest.clamp_min(-30).exp().flatten(-2)
        hidden = F.embedding(input_ids, self.symbol_bias) + self.up_proj(closeness.to(self.symbol_bias.dtype))
        share_logits = at_least_float32(self.down_proj(F.relu(hidden)))
        share_logits = share_logits.unflatten(-1, (_NUM_SIDES + 1, -1))
        # A cell sends four shares to its neighbours and loses the fifth, which is what makes the map contract.
        sent_shares = share_logits.softmax(dim=-2)
        # The sides are above, below, left and right. A cell receives share 0 of the cell above it, share 1 of the cell
        # below it, and so on.
        received_shares = []
        for side in range(_NUM_SIDES):
            shares_of_neighbours = neighbours(sent_shares[..., side, :])
            received_shares.append(shares_of_neighbours[side].contiguous())
        # A flow from the goal would find shortest paths too. But the labels break ties between them by a rule that
        # runs from the start, and such a flow could not learn that rule.
        source = (input_ids == START)[..., None].to(sent_shares.dtype)

        def move_flow(flow: Tensor) -> Tensor:
            """Returns 1 at the start, plus the flow that each cell receives from its four neighbours."""
            moved = source
            for neighbour_flow, share in zip(neighbours(flow), received_shares, strict=True):
                moved = moved + neighbour_flow * share
            return moved

        return move_flow


class RelaxationNetwork(nn.Module):
    """Solves a maze by a relaxation and a flow.

    The *latent*, which is the state that the model iterates, is the flow h, of shape (batch, height, width,
    hidden_size). The distances do not depend on the flow, so the model solves for them first.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.relaxation = Relaxation(config)
        self.flow = Flow(config)
        self.head = nn.Linear(config.hidden_size, config.vocab_size)
        # For each symbol of the maze, this holds a logit for each symbol of the answer, whatever the flow.
        self.symbol_logits = nn.Parameter(torch.empty(config.vocab_size, config.vocab_size))

    def reset_parameters(self) -> None:
        """Starts all logits at zero."""
        init.zeros_(self.head.weight)
        init.zeros_(self.symbol_logits)

    def broadcast_start(self, initial_state: Tensor) -> Tensor:
        """Shapes the state from which the solver begins, to broadcast over all cells.

        Args:
            initial_state: One vector for each latent, of shape (latents, hidden_size).

        Returns:
            A view of shape (latents, 1, 1, hidden_size).
        """
        return initial_state[:, None, None]

    def read_out(self, latent: Tensor, input_ids: Tensor) -> tuple[Tensor, Tensor]:
        """Predicts each cell's symbol from its symbol in the maze, and from the logarithm of its flow.

        Args:
            latent: The flow.
            input_ids: Mazes of shape (batch, height, width).

        Returns:
            Logits of shape (batch, height, width, vocab_size), and a mean over the cells, (batch, hidden_size). From
            that mean the model's halting head, a linear layer, predicts whether the whole answer is right.
        """
        log_flow = (latent.clamp_min(0) + _MIN_FLOW).log().to(self.head.weight.dtype)
        logits = self.head(log_flow) + _SYMBOL_LOGITS_SCALE * F.embedding(input_ids, self.symbol_logits)
        return logits, log_flow.mean(dim=(1, 2))
