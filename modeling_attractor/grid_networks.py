"""The network N that a grid model iterates: the paper's, TRM's mixer, and two that follow a puzzle's geometry."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .attention import rotary_table, rotate
from .configuration_attractor_grid import AttractorGridConfig
from .grid_relaxation import RelaxationNetwork
from .layers import at_least_float32

# The local networks clamp their state rather than normalize it, so that its channels can add up evidence.
_STATE_BOUND = 5.0


class BranchOutput(nn.Linear):
    """Its first weights are scaled by `attractor_output_scale`."""


class Prefix(nn.Embedding):
    """The input of the first position. It starts at zero."""


class _PostNormLayer(nn.Module):
    """Mixes the positions and then the channels, each followed by a norm without weights."""

    def _add_mlp(self, config: AttractorGridConfig) -> None:
        self.eps = config.rms_norm_eps
        self.gate_up_proj = nn.Linear(config.hidden_size, 2 * config.intermediate_size, bias=False)
        self.down_proj = BranchOutput(config.intermediate_size, config.hidden_size, bias=False)

    def _swiglu(self, hidden: Tensor, gate_up_proj: nn.Module, down_proj: nn.Module) -> Tensor:
        gate, up = gate_up_proj(hidden).chunk(2, dim=-1)
        return self._norm(hidden + down_proj(F.silu(gate) * up))

    def _norm(self, hidden: Tensor) -> Tensor:
        return F.rms_norm(at_least_float32(hidden), hidden.shape[-1:], eps=self.eps).to(hidden.dtype)


class AttentionLayer(_PostNormLayer):
    """Bidirectional attention over all positions."""

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        width, self.head_dim = config.hidden_size, config.head_dim
        self.qkv_proj = nn.Linear(width, 3 * width, bias=False)
        self.o_proj = BranchOutput(width, width, bias=False)
        self._add_mlp(config)

    def forward(self, hidden: Tensor, cos: Tensor, sin: Tensor, sharpness: float) -> Tensor:
        query, key, value = self.qkv_proj(hidden).unflatten(-1, (3, -1, self.head_dim)).unbind(2)
        query, key = (rotate(heads, cos, sin).to(value.dtype).transpose(1, 2) for heads in (query, key))
        attended = F.scaled_dot_product_attention(
            query, key, value.transpose(1, 2), scale=sharpness * self.head_dim**-0.5
        )
        hidden = self._norm(hidden + self.o_proj(attended.transpose(1, 2).flatten(2)))
        return self._swiglu(hidden, self.gate_up_proj, self.down_proj)


class MixerLayer(_PostNormLayer):
    """An MLP across the positions, for each channel. Its norm is across them too."""

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        assert config.mixer_positions and config.mixer_intermediate_size
        self.mixer_gate_up_proj = nn.Linear(config.mixer_positions, 2 * config.mixer_intermediate_size, bias=False)
        self.mixer_down_proj = BranchOutput(config.mixer_intermediate_size, config.mixer_positions, bias=False)
        self._add_mlp(config)

    def forward(self, hidden: Tensor) -> Tensor:
        hidden = self._swiglu(hidden.mT, self.mixer_gate_up_proj, self.mixer_down_proj).mT
        return self._swiglu(hidden, self.gate_up_proj, self.down_proj)


class NeighbourLayer(nn.Module):
    """Each cell of a maze reads the cells around it."""

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.up_proj = nn.Linear(5 * config.hidden_size, config.intermediate_size)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        """(batch, height, width, channels)."""
        around = F.pad(hidden, (0, 0, 1, 1, 1, 1))
        sides = (around[:, :-2, 1:-1], around[:, 2:, 1:-1], around[:, 1:-1, :-2], around[:, 1:-1, 2:])
        update = self.down_proj(F.relu(self.up_proj(torch.cat([hidden, *sides], dim=-1))))
        return F.hardtanh(hidden + update, -_STATE_BOUND, _STATE_BOUND)


class UnitLayer(nn.Module):
    """Each (cell, digit) of a Sudoku learns its share of learned weights in its cell, row, column and box.

    The layer is told which candidates belong together, but not what follows from that.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        width, heads = config.hidden_size, config.num_attention_heads
        self.weight_proj = nn.Linear(width, 4 * heads, bias=False)
        self.up_proj = nn.Linear(width + 12 * heads, config.intermediate_size)
        self.down_proj = nn.Linear(config.intermediate_size, width, bias=False)
        self.skip_proj = nn.Linear(width + 12 * heads, width, bias=False)

    def forward(self, hidden: Tensor, sharpness: float) -> Tensor:
        """(channels, 81, 9, batch). With the batch last, every sum below runs over whole vectors."""
        flat = hidden.flatten(1)
        weights = at_least_float32((3 * sharpness * self.weight_proj.weight) @ flat).clamp(-30, 30).exp()
        shares, overlaps = self._shares(weights.view(4, -1, 3, 3, 3, 3, 9, hidden.shape[-1]))
        log_odds = ((shares + 1e-4) / (1 + 1e-4 - shares)).log() / 3
        features = torch.cat([flat, shares, log_odds, *overlaps]).to(flat.dtype)
        active = torch.addmm(self.up_proj.bias[:, None], self.up_proj.weight, features).relu_()
        mixed = torch.addmm(flat, self.down_proj.weight, active, beta=0.5)
        mixed = torch.addmm(mixed, self.skip_proj.weight, features)
        return F.hardtanh(mixed, -_STATE_BOUND, _STATE_BOUND).view_as(hidden)

    @staticmethod
    def _shares(weights: Tensor) -> tuple[Tensor, list[Tensor]]:
        """From (4, heads, band, row, stack, column, digit, batch): four softmaxes, and how much of a line's or
        box's weight lies in the three cells where they meet.
        """
        cell, row, column, box = weights.unbind()
        threes = (row.sum(4, True), column.sum(2, True), box.sum(4, True), box.sum(2, True))
        totals = (cell.sum(5, True), threes[0].sum(3, True), threes[1].sum(1, True), threes[2].sum(2, True))
        scales = [total.reciprocal() for total in totals]
        shares = torch.cat([part * scale for part, scale in zip((cell, row, column, box), scales, strict=True)])
        overlaps = [
            ((1 + 1e-3 - three * scale).log() / -3).expand_as(cell).flatten(1)
            for three, scale in zip(threes, (*scales[1:], scales[3]), strict=True)
        ]
        return shares.flatten(1), overlaps


def _stacks(layer: type[nn.Module], config: AttractorGridConfig) -> tuple[nn.ModuleList, nn.ModuleList]:
    """The layers of N, and those that update the answer: none, unless it has its own."""
    depths = (
        config.num_hidden_layers,
        (config.num_answer_layers or config.num_hidden_layers) * config.separate_answer_network,
    )
    layers, answer_layers = (nn.ModuleList(layer(config) for _ in range(depth)) for depth in depths)
    return layers, answer_layers


class CellNetwork(nn.Module):
    """A latent is (batch, height, width, channels). With a prefix, all its positions stand in one row."""

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.config = config
        layer = {"attention": AttentionLayer, "mixer": MixerLayer, "local": NeighbourLayer}[config.network]
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers, self.answer_layers = _stacks(layer, config)
        self.head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.prefix = Prefix(1, config.hidden_size) if config.prefix_positions else None

    def embed(self, input_ids: Tensor) -> Tensor:
        embedded = self.embed_tokens(input_ids)
        if self.prefix is not None:
            prefix = F.pad(self.prefix.weight, (0, 0, 0, self.config.prefix_positions - 1))
            embedded = torch.cat([prefix.expand(len(embedded), -1, -1), embedded.flatten(1, 2)], dim=1)[:, None]
        # As in TRM: small weights that the optimizer can move, scaled up to the size of the state.
        return embedded * self.config.hidden_size**0.5

    def spread(self, channels: Tensor) -> Tensor:
        """(count, channels), shaped to broadcast against `count` latents."""
        return channels[:, None, None]

    def bound_to(self, layers: nn.ModuleList, like: Tensor, sharpness: float) -> Callable[[Tensor], Tensor]:
        """N, made of these layers, for latents of this shape."""
        apply = partial(self._apply_layers, layers, like.dtype)
        if self.config.network != "attention":
            if sharpness != 1:
                raise ValueError(f"The {self.config.network} network has no softmax to sharpen. Leave sharpness at 1.")
            return apply if self.config.network == "local" else lambda z: apply(z.flatten(1, 2)).reshape_as(z)
        cells = torch.arange(like.shape[1] * like.shape[2], device=like.device)[None]
        cos, sin = rotary_table(self.config, cells, like.dtype)
        return lambda latent: apply(latent.flatten(1, 2), cos, sin, sharpness).view_as(latent)

    @staticmethod
    def _apply_layers(layers: nn.ModuleList, dtype: torch.dtype, hidden: Tensor, *context: Tensor | float) -> Tensor:
        hidden = hidden.to(dtype)
        for layer in layers:
            hidden = layer(hidden, *context)
        return hidden

    def read(self, latent: Tensor, input_ids: Tensor) -> tuple[Tensor, Tensor]:
        """Logits (batch, height, width, vocabulary), and what the halting head reads."""
        cells = latent = latent.to(self.head.weight.dtype)
        if self.prefix is not None:
            cells = latent[:, 0, self.config.prefix_positions :].unflatten(1, input_ids.shape[1:])
        return self.head(cells), latent[:, 0, 0] if self.config.halting_input == "first" else latent.mean(dim=(1, 2))


class CandidateNetwork(nn.Module):
    """For Sudoku. A latent is (batch, channels, 81, 9): all digits and all cells share the same weights."""

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.embed_tokens = nn.Embedding(3, config.hidden_size)  # no clue, a clue of another digit, of this one
        self.layers, self.answer_layers = _stacks(UnitLayer, config)
        self.head = nn.Linear(config.hidden_size, 1, bias=False)

    def embed(self, input_ids: Tensor) -> Tensor:
        clues = F.one_hot(input_ids.flatten(1), 10)
        embedded = self.embed_tokens(1 - clues[..., :1] + clues[..., 1:]) * self.embed_tokens.embedding_dim**0.5
        return _batch_last(embedded.movedim(-1, 1)).movedim(-1, 0)

    def spread(self, channels: Tensor) -> Tensor:
        return channels[..., None, None]

    def bound_to(self, layers: nn.ModuleList, like: Tensor, sharpness: float) -> Callable[[Tensor], Tensor]:
        def apply(latent: Tensor) -> Tensor:
            hidden = _batch_last(latent.to(like.dtype))
            for layer in layers:
                hidden = layer(hidden, sharpness)
            return hidden.movedim(-1, 0)

        return apply

    def read(self, latent: Tensor, _input_ids: Tensor) -> tuple[Tensor, Tensor]:
        hidden = _batch_last(latent.to(self.head.weight.dtype))
        digits = (3 * self.head.weight @ hidden.flatten(1)).view(9, 9, 9, -1).movedim(-1, 0)
        return F.pad(digits, (1, 0), value=-1e4), hidden.mean(dim=(1, 2)).T


def _batch_last(latent: Tensor) -> Tensor:
    """Free for a latent that is stored that way already, as the solver's arithmetic leaves it."""
    return latent.movedim(0, -1).contiguous()


def build_network(config: AttractorGridConfig) -> CellNetwork | CandidateNetwork | RelaxationNetwork:
    if config.network == "relaxation":
        return RelaxationNetwork(config)
    return CandidateNetwork(config) if (config.network, config.puzzle) == ("local", "sudoku") else CellNetwork(config)
