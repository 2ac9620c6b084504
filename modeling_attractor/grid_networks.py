"""Defines the networks N that a grid model iterates. `build_network` picks one for a configuration.

    network       puzzle    class                its layers
    attention     any       CellNetwork          AttentionLayer, as in the paper
    mixer         any       CellNetwork          MixerLayer, as in the Tiny Recursive Model (TRM)
    local         maze      CellNetwork          NeighbourLayer
    local         sudoku    CandidateNetwork     CandidateLayer
    relaxation    maze      RelaxationNetwork    see grid_relaxation.py

A grid model solves a Sudoku or a maze by applying N again and again. A *latent* is a state that N updates. A model has
one, or two if it keeps its *answer* apart from its working state. The embedded puzzle is the *input* x. The *prefix* is
a few optional positions before the cells, which belong to no cell. The *halting head* is the model's linear layer that
predicts whether a whole answer is right. *Sharpness* is an inverse temperature on the softmaxes inside N.

A network has no `forward`, because the model calls its parts separately: `embed` once for a puzzle, the function
from `as_function` in every iteration, and `read_out` on the result. Each network lays out its latents in its own way.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .attention import rotary_table, rotate
from .configuration_attractor_grid import AttractorGridConfig
from .grid_puzzles import neighbours
from .grid_relaxation import RelaxationNetwork
from .layers import at_least_float32

# A function from a latent to a latent of the same shape.
NetworkFunction = Callable[[Tensor], Tensor]

# The local networks clamp their state to this bound and do not normalize it, so that its channels can add up evidence.
_STATE_BOUND = 5.0

# The local Sudoku network multiplies its logits by this, and divides the logarithms among its features by it.
_LOGIT_SCALE = 3
# Its softmaxes do not subtract their largest logit, so they clamp the logits to this, where `exp` is safe.
_MAX_LOGIT = 30
# A Sudoku's answer never has a blank, so the blank token gets this logit.
_BLANK_LOGIT = -1e4


class BranchOutput(nn.Linear):
    """Ends a residual branch. The model knows it by its type, and initializes it with `attractor_output_scale`."""


class PrefixEmbedding(nn.Embedding):
    """Holds the input of the first prefix position. The model knows it by its type, and initializes it to zero."""


class _PostNormLayer(nn.Module):
    """Holds what the attention layer and the mixer layer share: a SwiGLU MLP, and an RMS norm without weights."""

    def _add_mlp(self, config: AttractorGridConfig) -> None:
        """Creates the MLP across channels. A subclass calls this last, which fixes the order of the parameters."""
        self.eps = config.rms_norm_eps
        self.gate_up_proj = nn.Linear(config.hidden_size, 2 * config.intermediate_size, bias=False)
        self.down_proj = BranchOutput(config.intermediate_size, config.hidden_size, bias=False)

    def _apply_mlp(self, hidden: Tensor, gate_up_proj: nn.Module, down_proj: nn.Module) -> Tensor:
        """Adds a SwiGLU MLP's output to `hidden`, and normalizes the sum."""
        gate, up = gate_up_proj(hidden).chunk(2, dim=-1)
        return self._normalize(hidden + down_proj(F.silu(gate) * up))

    def _normalize(self, hidden: Tensor) -> Tensor:
        """Normalizes the last dimension, in float32 or wider."""
        return F.rms_norm(at_least_float32(hidden), hidden.shape[-1:], eps=self.eps).to(hidden.dtype)


class AttentionLayer(_PostNormLayer):
    """Applies bidirectional attention over all positions and then an MLP, each followed by a norm.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.head_dim = config.head_dim
        self.qkv_proj = nn.Linear(config.hidden_size, 3 * config.hidden_size, bias=False)
        self.o_proj = BranchOutput(config.hidden_size, config.hidden_size, bias=False)
        self._add_mlp(config)

    def forward(self, hidden: Tensor, cos: Tensor, sin: Tensor, sharpness: float) -> Tensor:
        """Applies the layer.

        Args:
            hidden: States of shape (batch, positions, hidden_size).
            cos: The cosines of the rotary position embeddings.
            sin: Their sines.
            sharpness: Multiplies the attention logits.

        Returns:
            New states of the same shape.
        """
        query, key, value = self.qkv_proj(hidden).unflatten(-1, (3, -1, self.head_dim)).unbind(2)
        query = rotate(query, cos, sin).to(value.dtype).transpose(1, 2)
        key = rotate(key, cos, sin).to(value.dtype).transpose(1, 2)
        value = value.transpose(1, 2)
        attended = F.scaled_dot_product_attention(query, key, value, scale=sharpness * self.head_dim**-0.5)
        hidden = self._normalize(hidden + self.o_proj(attended.transpose(1, 2).flatten(2)))
        return self._apply_mlp(hidden, self.gate_up_proj, self.down_proj)


class MixerLayer(_PostNormLayer):
    """Applies an MLP across the positions and then an MLP across the channels, each followed by a norm along its axis.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        assert config.mixer_positions and config.mixer_intermediate_size  # the configuration has checked these
        self.mixer_gate_up_proj = nn.Linear(config.mixer_positions, 2 * config.mixer_intermediate_size, bias=False)
        self.mixer_down_proj = BranchOutput(config.mixer_intermediate_size, config.mixer_positions, bias=False)
        self._add_mlp(config)

    def forward(self, hidden: Tensor) -> Tensor:
        """Applies the layer.

        Args:
            hidden: States of shape (batch, mixer_positions, hidden_size).

        Returns:
            New states of the same shape.
        """
        hidden = self._apply_mlp(hidden.mT, self.mixer_gate_up_proj, self.mixer_down_proj).mT
        return self._apply_mlp(hidden, self.gate_up_proj, self.down_proj)


class NeighbourLayer(nn.Module):
    """Updates each cell of a maze by an MLP that reads the cell and its four neighbours.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.up_proj = nn.Linear(5 * config.hidden_size, config.intermediate_size)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        """Applies the layer.

        Args:
            hidden: States of shape (batch, height, width, hidden_size).

        Returns:
            New states of the same shape.
        """
        features = torch.cat([hidden, *neighbours(hidden)], dim=-1)
        update = self.down_proj(F.relu(self.up_proj(features)))
        return F.hardtanh(hidden + update, -_STATE_BOUND, _STATE_BOUND)


class CandidateLayer(nn.Module):
    """Updates each candidate of a Sudoku, which is one digit in one cell, from how it compares with its rivals.

    A candidate has four groups of rivals: the other digits of its cell, and the same digit elsewhere in its row, its
    column and its box. Each of `num_attention_heads` heads takes a softmax over each group, and an MLP reads the
    candidate's shares of those softmaxes. So the layer is told which candidates belong together, but not what follows
    from that.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        # Besides its state, a candidate has four shares, their log-odds and four overlaps for each head.
        # `_shares_and_overlaps`, below, explains these.
        num_features = config.hidden_size + 12 * config.num_attention_heads
        self.weight_proj = nn.Linear(config.hidden_size, 4 * config.num_attention_heads, bias=False)
        self.up_proj = nn.Linear(num_features, config.intermediate_size)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)
        self.skip_proj = nn.Linear(num_features, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor, sharpness: float) -> Tensor:
        """Applies the layer.

        Args:
            hidden: States of shape (hidden_size, 81, 9, batch). The batch is last so that every sum over a group adds
                contiguous vectors. The channels are first, so the linear layers multiply from the left.
            sharpness: Multiplies the logits of the softmaxes.

        Returns:
            New states of the same shape.
        """
        batch_size = hidden.shape[-1]
        states = hidden.flatten(1)
        logits = at_least_float32((_LOGIT_SCALE * sharpness * self.weight_proj.weight) @ states)
        weights = logits.clamp(-_MAX_LOGIT, _MAX_LOGIT).exp()
        # The view splits the 81 cells into (3, 3) for the row and (3, 3) for the column, so that boxes can be summed.
        shares, overlaps = _shares_and_overlaps(weights.view(4, -1, 3, 3, 3, 3, 9, batch_size))
        # The 1e-4 keeps the log-odds finite at a share of 0 or 1.
        log_odds = ((shares + 1e-4) / (1 + 1e-4 - shares)).log() / _LOGIT_SCALE
        features = torch.cat([states, shares, log_odds, *overlaps]).to(states.dtype)

        # The new state is 0.5 * states + down_proj(relu(up_proj(features))) + skip_proj(features).
        activations = torch.addmm(self.up_proj.bias[:, None], self.up_proj.weight, features).relu_()
        updated = torch.addmm(states, self.down_proj.weight, activations, beta=0.5)
        updated = torch.addmm(updated, self.skip_proj.weight, features)
        return F.hardtanh(updated, -_STATE_BOUND, _STATE_BOUND).view_as(hidden)


def _shares_and_overlaps(weights: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Compares each candidate's weight with the weights in its cell, row, column and box.

    A band is three rows and a stack is three columns, so a box is where a band meets a stack. A segment is the three
    cells where a row or a column meets a box.

    Args:
        weights: Positive weights of shape (4, heads, band, row in band, stack, column in stack, digit, batch). The
            first dimension has those for the cell, the row, the column and the box.

    Returns:
        The shares, of shape (4 * heads, 729 * batch), which are the softmaxes over the four groups. And four overlaps,
        of shape (heads, 729 * batch). An overlap grows with the share of a digit's weight that lies in the candidate's
        own segment: out of its row, out of its column, and out of its box for each of its two segments. 729 is the
        number of candidates, 81 cells times 9 digits.
    """
    band_dim, row_dim, stack_dim, column_dim, digit_dim = range(1, 6)
    cell, row, column, box = weights.unbind()
    row_segments = row.sum(column_dim, keepdim=True)
    column_segments = column.sum(row_dim, keepdim=True)
    box_row_segments = box.sum(column_dim, keepdim=True)
    box_column_segments = box.sum(row_dim, keepdim=True)

    cell_scale = cell.sum(digit_dim, keepdim=True).reciprocal()
    row_scale = row_segments.sum(stack_dim, keepdim=True).reciprocal()
    column_scale = column_segments.sum(band_dim, keepdim=True).reciprocal()
    box_scale = box_row_segments.sum(row_dim, keepdim=True).reciprocal()
    shares = torch.cat([cell * cell_scale, row * row_scale, column * column_scale, box * box_scale])

    def overlap(segment_share: Tensor) -> Tensor:
        """Returns a scaled -log(1 - share) of each segment, repeated for each of the segment's three cells."""
        # The 1e-3 keeps the logarithm finite where one segment has all the weight.
        log_share_elsewhere = (1 + 1e-3 - segment_share).log()
        return (log_share_elsewhere / -_LOGIT_SCALE).expand_as(cell).flatten(1)

    overlaps = [
        overlap(row_segments * row_scale),
        overlap(column_segments * column_scale),
        overlap(box_row_segments * box_scale),
        overlap(box_column_segments * box_scale),
    ]
    return shares.flatten(1), overlaps


def _build_layers(layer_class: type[nn.Module], config: AttractorGridConfig) -> tuple[nn.ModuleList, nn.ModuleList]:
    """Returns the layers of N, and the separate layers that update the answer, of which there may be none."""
    num_answer_layers = 0
    if config.separate_answer_network:
        num_answer_layers = config.num_answer_layers or config.num_hidden_layers
    layers = nn.ModuleList(layer_class(config) for _ in range(config.num_hidden_layers))
    answer_layers = nn.ModuleList(layer_class(config) for _ in range(num_answer_layers))
    return layers, answer_layers


class CellNetwork(nn.Module):
    """Keeps one vector for each cell of the grid.

    A latent has the shape (batch, height, width, hidden_size). With `prefix_positions`, the prefix and all cells stand
    in one row, so the shape is (batch, 1, prefix_positions + height * width, hidden_size).

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        self.config = config
        layer_class = {"attention": AttentionLayer, "mixer": MixerLayer, "local": NeighbourLayer}[config.network]
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers, self.answer_layers = _build_layers(layer_class, config)
        self.head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.prefix = PrefixEmbedding(1, config.hidden_size) if config.prefix_positions else None

    def embed(self, input_ids: Tensor) -> Tensor:
        """Embeds puzzles.

        Args:
            input_ids: Token ids of shape (batch, height, width).

        Returns:
            The input x, in the shape of a latent.
        """
        embedded = self.embed_tokens(input_ids)
        if self.prefix is not None:
            # Only the first position of the prefix has an input.
            prefix = F.pad(self.prefix.weight, (0, 0, 0, self.config.prefix_positions - 1))
            embedded = torch.cat([prefix.expand(len(embedded), -1, -1), embedded.flatten(1, 2)], dim=1)[:, None]
        # As in TRM, the weights are small, so that the optimizer can move them, and are scaled up to the state's size.
        return embedded * self.config.hidden_size**0.5

    def broadcast_start(self, initial_state: Tensor) -> Tensor:
        """Shapes the state from which the solver begins, to broadcast over all cells.

        Args:
            initial_state: One vector for each latent, of shape (latents, hidden_size).

        Returns:
            A view of shape (latents, 1, 1, hidden_size).
        """
        return initial_state[:, None, None]

    def as_function(self, layers: nn.ModuleList, embedded: Tensor, sharpness: float) -> NetworkFunction:
        """Makes the function that applies a stack of layers to a latent.

        Args:
            layers: This network's `layers` or its `answer_layers`.
            embedded: The result of `embed`. Only its shape, dtype and device are used.
            sharpness: Multiplies the attention logits.

        Returns:
            The function.

        Raises:
            ValueError: If `sharpness` is not 1, and the network has no attention.
        """
        network = self.config.network
        layer_arguments: tuple[Tensor | float, ...] = ()
        if network == "attention":
            positions = torch.arange(embedded.shape[1] * embedded.shape[2], device=embedded.device)[None]
            cos, sin = rotary_table(self.config, positions, embedded.dtype)
            layer_arguments = (cos, sin, sharpness)
        elif sharpness != 1:
            raise ValueError(f"The {network} network has no softmax to sharpen. Leave sharpness at 1.")

        def apply_layers(latent: Tensor) -> Tensor:
            # Attention and the mixer take the cells as one sequence.
            hidden = latent if network == "local" else latent.flatten(1, 2)
            hidden = hidden.to(embedded.dtype)
            for layer in layers:
                hidden = layer(hidden, *layer_arguments)
            return hidden if network == "local" else hidden.reshape_as(latent)

        return apply_layers

    def read_out(self, latent: Tensor, input_ids: Tensor) -> tuple[Tensor, Tensor]:
        """Predicts each cell's symbol.

        Args:
            latent: The latent that holds the answer.
            input_ids: The puzzles, of shape (batch, height, width). Only their shape is used.

        Returns:
            Logits of shape (batch, height, width, vocab_size), and the halting head's input, (batch, hidden_size).
        """
        latent = latent.to(self.head.weight.dtype)
        cells = latent
        if self.prefix is not None:
            cells = latent[:, 0, self.config.prefix_positions :].unflatten(1, input_ids.shape[1:])
        logits = self.head(cells)
        pooled = latent[:, 0, 0] if self.config.halting_input == "first" else latent.mean(dim=(1, 2))
        return logits, pooled


class CandidateNetwork(nn.Module):
    """Keeps one vector for each candidate of a Sudoku, which is one digit in one cell.

    A latent has the shape (batch, hidden_size, 81, 9). All digits and all cells share the same weights.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorGridConfig) -> None:
        super().__init__()
        # A candidate's cell is blank (0), has another digit as its clue (1), or has this digit as its clue (2).
        self.embed_tokens = nn.Embedding(3, config.hidden_size)
        self.layers, self.answer_layers = _build_layers(CandidateLayer, config)
        self.head = nn.Linear(config.hidden_size, 1, bias=False)

    def embed(self, input_ids: Tensor) -> Tensor:
        """Embeds puzzles.

        Args:
            input_ids: Token ids of shape (batch, 9, 9).

        Returns:
            The input x, in the shape of a latent. In memory its batch is last, as the layers want it.
        """
        one_hot = F.one_hot(input_ids.flatten(1), 10)
        has_clue = 1 - one_hot[..., :1]
        is_clue = one_hot[..., 1:]
        embedded = self.embed_tokens(has_clue + is_clue) * self.embed_tokens.embedding_dim**0.5
        return _batch_last(embedded.movedim(-1, 1)).movedim(-1, 0)

    def broadcast_start(self, initial_state: Tensor) -> Tensor:
        """Shapes the state from which the solver begins, to broadcast over all candidates.

        Args:
            initial_state: One vector for each latent, of shape (latents, hidden_size).

        Returns:
            A view of shape (latents, hidden_size, 1, 1).
        """
        return initial_state[..., None, None]

    def as_function(self, layers: nn.ModuleList, embedded: Tensor, sharpness: float) -> NetworkFunction:
        """Makes the function that applies a stack of layers to a latent.

        Args:
            layers: This network's `layers` or its `answer_layers`.
            embedded: The result of `embed`. Only its dtype is used.
            sharpness: Multiplies the logits of the layers' softmaxes.

        Returns:
            The function.
        """

        def apply_layers(latent: Tensor) -> Tensor:
            hidden = _batch_last(latent.to(embedded.dtype))
            for layer in layers:
                hidden = layer(hidden, sharpness)
            return hidden.movedim(-1, 0)

        return apply_layers

    def read_out(self, latent: Tensor, input_ids: Tensor) -> tuple[Tensor, Tensor]:
        """Predicts each cell's digit, from one logit for each candidate.

        Args:
            latent: The latent that holds the answer.
            input_ids: The puzzles, which the other networks need and this one does not.

        Returns:
            Logits of shape (batch, 9, 9, 10), and the halting head's input, (batch, hidden_size).
        """
        hidden = _batch_last(latent.to(self.head.weight.dtype))
        digit_logits = (_LOGIT_SCALE * self.head.weight @ hidden.flatten(1)).view(9, 9, 9, -1).movedim(-1, 0)
        logits = F.pad(digit_logits, (1, 0), value=_BLANK_LOGIT)
        return logits, hidden.mean(dim=(1, 2)).T


def _batch_last(latent: Tensor) -> Tensor:
    """Moves the batch to the last dimension, which copies nothing if the latent is already laid out that way."""
    return latent.movedim(0, -1).contiguous()


def build_network(config: AttractorGridConfig) -> CellNetwork | CandidateNetwork | RelaxationNetwork:
    """Creates the network of a grid model.

    Args:
        config: The model's configuration, whose `network` and `puzzle` decide the class.

    Returns:
        The network. The model initializes its weights.
    """
    if config.network == "relaxation":
        return RelaxationNetwork(config)
    if config.network == "local" and config.puzzle == "sudoku":
        return CandidateNetwork(config)
    return CellNetwork(config)
