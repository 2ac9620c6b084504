"""The layers of a steps model, which read a text together with the steps that have been written after its sentences.

A *step* is a short text that says what is known after a sentence. The layers see one sequence of *elements*, in which
the tokens of each step follow the token that holds it:

    text        Ann has red .            Ann and Bo swap .
    elements    Ann has red . [Ann red]  Ann and Bo swap . [Ann blue Bo red]

Each layer has two kinds of attention. `LocalAttention` sees the last few elements. `RecallAttention` sees every earlier
step and nothing else, and finds the latest one that matches. So all that crosses a long distance is a written step, and
no layer knows a position. That is why a model carries to texts far longer than those it was trained on.

`step_attractor.py` has the attractor that is made of these layers.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init

from .configuration_attractor_graft import StepsConfig
from .layers import MLP, Normalizer

# This marks an empty slot of a step, where a token id would stand.
NO_TOKEN = -1
# A projection mixes each element with the three before it.
CONVOLUTION_TAPS = 4

_NORM_EPS = 1e-6


# ---------------------------------------------------------------------------------------------------------------------
# 1. The sequence of elements
# ---------------------------------------------------------------------------------------------------------------------


class Elements(NamedTuple):
    """Holds the tokens of a text and of its steps as one sequence. Each field is (batch, elements).

    Args:
        token_ids: The token of each element. It is `NO_TOKEN` at the padding, which is on the right.
        positions: The index in the text of the token that each element is, or whose step it belongs to.
        slots: 0 for a token of the text, and 1, 2, 3 and so on for the tokens of a step.
    """

    token_ids: Tensor
    positions: Tensor
    slots: Tensor

    @classmethod
    def of(cls, text_ids: Tensor, step_ids: Tensor) -> "Elements":
        """Puts each step after the token that holds it.

        Args:
            text_ids: (batch, length), with `NO_TOKEN` at padding.
            step_ids: (batch, length, slots). The step of each token, filled up with `NO_TOKEN`.

        Returns:
            The elements.
        """
        grid = torch.cat([text_ids[..., None], step_ids], dim=-1)
        token_ids = grid.flatten(1)
        indices = indices_of_kept(token_ids != NO_TOKEN)
        return cls(token_ids.gather(1, indices), indices // grid.shape[-1], indices % grid.shape[-1])

    @property
    def is_present(self) -> Tensor:
        """This is False at padding."""
        return self.token_ids != NO_TOKEN

    def on_grid(self, values: Tensor, length: int, num_slots: int, fill: float) -> Tensor:
        """Arranges one value for each element by its position and its slot.

        Args:
            values: (batch, elements, ...).
            length: The number of tokens in the text.
            num_slots: The number of slots, including slot 0.
            fill: The value where there is no element.

        Returns:
            (batch, length, num_slots, ...).
        """
        grid = values.new_full((len(values), length, num_slots, *values.shape[2:]), fill)
        rows, columns = self.is_present.nonzero(as_tuple=True)
        grid[rows, self.positions[rows, columns], self.slots[rows, columns]] = values[rows, columns]
        return grid


def indices_of_kept(is_kept: Tensor) -> Tensor:
    """Lists in order where each row of a (batch, length) mask is True.

    Args:
        is_kept: The mask.

    Returns:
        (batch, count), with at least one column. A row with fewer is filled up with places where the mask is False.
    """
    count = max(1, int(is_kept.sum(1).max()))
    return (~is_kept).int().argsort(dim=1, stable=True)[:, :count]


def indices_of_last(is_kept: Tensor, count: int) -> Tensor:
    """Lists in order the last places where each row of a (batch, length) mask is True.

    Args:
        is_kept: The mask.
        count: The most places to list.

    Returns:
        (batch, at most `count`). A row with fewer begins with places where the mask is False.
    """
    return is_kept.int().argsort(dim=1, stable=True)[:, -count:]


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Picks `values[row, indices[row]]` for each row, from a tensor of the shape (batch, length, ...)."""
    return values[torch.arange(len(values), device=values.device)[:, None], indices]


class Memory(NamedTuple):
    """Holds what one layer knows of some elements, which is all that later elements can see of them.

    Args:
        inputs: (batch, recent elements, hidden_size). The layer's normalized input, for local attention.
        has_input: (batch, recent elements). It is False at padding.
        keys_and_values: (batch, recalled elements, 2 · hidden_size). The keys and the values for recall.
        is_recalled: (batch, recalled elements). It is False at padding.
    """

    inputs: Tensor
    has_input: Tensor
    keys_and_values: Tensor
    is_recalled: Tensor

    @classmethod
    def empty(cls, batch_size: int, like: Tensor) -> "Memory":
        """Returns the memory at the start of a text. `like` gives the type, the device and the hidden size."""
        width = like.shape[-1]
        nothing = like.new_zeros((batch_size, 0), dtype=torch.bool)
        return cls(like.new_zeros(batch_size, 0, width), nothing, like.new_zeros(batch_size, 0, 2 * width), nothing)

    def followed_by(self, later: "Memory", reach: int) -> "Memory":
        """Joins two memories, and forgets what no later element can see.

        Args:
            later: The memory of the elements that come next.
            reach: How many elements back local attention depends on.

        Returns:
            The joined memory. The padding of its inputs is on the left, so the next element follows them directly.
        """
        inputs = torch.cat([self.inputs, later.inputs], dim=1)
        has_input = torch.cat([self.has_input, later.has_input], dim=1)
        recent = indices_of_last(has_input, reach)
        has_input = take(has_input, recent)

        keys_and_values = torch.cat([self.keys_and_values, later.keys_and_values], dim=1)
        is_recalled = torch.cat([self.is_recalled, later.is_recalled], dim=1)
        recalled = indices_of_kept(is_recalled)
        return Memory(
            take(inputs, recent) * has_input[..., None],
            has_input,
            take(keys_and_values, recalled),
            take(is_recalled, recalled),
        )


# ---------------------------------------------------------------------------------------------------------------------
# 2. The layer
# ---------------------------------------------------------------------------------------------------------------------


class ConvolvedProjection(nn.Module):
    """This linear layer is followed by a short causal convolution of each channel.

    It lets a query or a key stand for a few neighbouring tokens, such as the parts of one name.

    Args:
        width: The size of the input and of the output.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width, bias=False)
        # Row n weighs the element that is n places back.
        self.taps = nn.Parameter(torch.zeros(CONVOLUTION_TAPS, width))

    def reset_parameters(self) -> None:
        """Makes each channel mostly that of its own element, with a random share of the earlier ones."""
        taps = 0.2 * torch.randn_like(self.taps)
        taps[0] += 1
        init.copy_(self.taps, taps)

    def forward(self, inputs: Tensor) -> Tensor:
        """Maps (batch, elements, width) to the same shape."""
        length = inputs.shape[1]
        projected = self.linear(inputs)
        padded = F.pad(projected, (0, 0, CONVOLUTION_TAPS - 1, 0))
        output = projected * self.taps[0]
        for distance in range(1, CONVOLUTION_TAPS):
            start = CONVOLUTION_TAPS - 1 - distance
            output = output.addcmul(padded[:, start : start + length], self.taps[distance])
        return output


class _StepAttention(nn.Module):
    """This base class holds the projections of an attention, and a learned sharpness for each of its heads."""

    # Stored sharpnesses and biases are multiplied by these, so that they move at the learning rate of other weights.
    _SHARPNESS_SCALE = 3.0
    _BIAS_SCALE = 10.0

    def __init__(self, width: int, num_heads: int) -> None:
        super().__init__()
        self.head_dim = width // num_heads
        self.q_proj = ConvolvedProjection(width)
        self.k_proj = ConvolvedProjection(width)
        self.v_proj = ConvolvedProjection(width)
        self.o_proj = nn.Linear(width, width, bias=False)
        self.log_sharpness = nn.Parameter(torch.zeros(num_heads))
        self._normalize = Normalizer(self.head_dim, _NORM_EPS)

    def reset_parameters(self) -> None:
        """Makes the projections orthogonal, and lets the output copy what the values read."""
        init.zeros_(self.log_sharpness)
        for projection in (self.q_proj, self.k_proj, self.v_proj):
            weight = projection.linear.weight
            # The model has already made each matrix orthogonal, with another gain.
            init.copy_(weight, weight / weight[0].norm())
        init.copy_(self.o_proj.weight, self.v_proj.linear.weight.T)

    def _start_as_look_up(self, head: int, distance: int) -> None:
        """Makes a head find its own token among its keys, and read the one that is `distance` places after it."""
        channels = slice(head * self.head_dim, (head + 1) * self.head_dim)
        key_weight = self.k_proj.linear.weight.clone()
        key_weight[channels] = self.q_proj.linear.weight[channels]
        init.copy_(self.k_proj.linear.weight, key_weight)
        for projection, tap in ((self.q_proj, 0), (self.k_proj, distance), (self.v_proj, 0)):
            taps = projection.taps.clone()
            taps[:, channels] = 0
            taps[tap, channels] = 1
            init.copy_(projection.taps, taps)

    def _heads(self, projected: Tensor) -> Tensor:
        """Turns (batch, elements, hidden_size) into (batch, heads, elements, head_dim)."""
        return projected.unflatten(-1, (-1, self.head_dim)).transpose(1, 2)

    def _unit_heads(self, projected: Tensor) -> Tensor:
        """Does the same as `_heads`, and gives each head a root mean square of 1."""
        return self._normalize(self._heads(projected), None, projected.dtype)

    def _queries(self, inputs: Tensor, num_new: int) -> Tensor:
        """Returns the sharpened queries of the last `num_new` elements."""
        sharpness = (self._SHARPNESS_SCALE * self.log_sharpness).exp()
        return self._unit_heads(self.q_proj(inputs)[:, -num_new:]) * sharpness[:, None, None]


class LocalAttention(_StepAttention):
    """This softmax attention sees the last `step_window` elements, with a fixed penalty for each place of distance.

    Args:
        config: The model's configuration.
    """

    # The first head has the steepest penalty and the last head the gentlest, in equal ratios.
    _STEEPEST_SLOPE = 0.5
    _GENTLEST_SLOPE = 0.04
    _LOOK_UP_LOG_SHARPNESS = 0.2

    def __init__(self, config: StepsConfig) -> None:
        super().__init__(config.hidden_size, config.num_attention_heads)
        self.config = config

    def reset_parameters(self) -> None:
        """Starts the last head as a look-up of the token that followed its own, with which a step can copy a phrase."""
        super().reset_parameters()
        self._start_as_look_up(head=len(self.log_sharpness) - 1, distance=1)
        init.copy_(
            self.log_sharpness, F.pad(torch.tensor([self._LOOK_UP_LOG_SHARPNESS]), (len(self.log_sharpness) - 1, 0))
        )

    def biases(self, has_input: Tensor, num_new: int) -> Tensor:
        """Computes the terms that are added to the scores, which are the same in every layer.

        Args:
            has_input: (batch, past elements). It is False at the padding before the recent elements.
            num_new: The number of elements that follow those.

        Returns:
            (batch or 1, heads, num_new, past elements + num_new).
        """
        weight = self.o_proj.weight
        indices = torch.arange(has_input.shape[1] + num_new, device=weight.device)
        distances = indices[-num_new:, None] - indices
        is_visible = ((distances >= 0) & (distances < self.config.step_window))[None, None]
        if has_input.numel():
            is_visible = is_visible & F.pad(has_input, (0, num_new), value=True)[:, None, None]

        exponents = torch.linspace(0, 1, len(self.log_sharpness), device=weight.device, dtype=weight.dtype)
        slopes = self._STEEPEST_SLOPE * (self._GENTLEST_SLOPE / self._STEEPEST_SLOPE) ** exponents
        return torch.where(is_visible, -slopes[:, None, None] * distances, -torch.inf)

    def forward(self, inputs: Tensor, biases: Tensor) -> Tensor:
        """Attends from each new element to the elements just before it.

        Args:
            inputs: (batch, past elements + new elements, hidden_size). The normalized inputs.
            biases: The result of `biases`.

        Returns:
            (batch, new elements, hidden_size).
        """
        queries = self._queries(inputs, num_new=biases.shape[2])
        keys = self._unit_heads(self.k_proj(inputs))
        values = self._heads(self.v_proj(inputs))
        output = F.scaled_dot_product_attention(queries, keys, values, biases)
        return self.o_proj(output.transpose(1, 2).flatten(2))


class RecallAttention(_StepAttention):
    """This attention finds the latest step that matches a query, by stick-breaking (Tan and others, 2024).

    It goes back through the steps' tokens from the newest. Each takes the share sigmoid(score) of the weight that the
    newer ones have left over. So the latest match wins however far back it lies, where a softmax would have to trade
    the match against the distance.

    Args:
        config: The model's configuration.
    """

    _NUM_HEADS = 2
    # A score starts as 10 · cosine - 6, so that only a token much like the query takes any weight.
    _INITIAL_SHARPNESS = 10.0
    _INITIAL_BIAS = -6.0
    # A hidden key gets this score. It and the lowest log-weight stay clear of denormal numbers, which are slow.
    _HIDDEN_SCORE = -60.0
    _LOWEST_LOG_WEIGHT = -40.0

    def __init__(self, config: StepsConfig) -> None:
        super().__init__(config.hidden_size, self._NUM_HEADS)
        self.score_bias = nn.Parameter(torch.zeros(self._NUM_HEADS))

    def reset_parameters(self) -> None:
        """Starts head n as a look-up: it finds the query's own token in a step, and reads the token n + 1 places on.

        So a name in a sentence recalls what the latest step said of it before any training. A model that has to
        discover such a look-up spends most of its run on that.
        """
        super().reset_parameters()
        init.zeros_(self.score_bias)
        for head in range(self._NUM_HEADS):
            self._start_as_look_up(head, distance=head + 1)

    def keys_and_values(self, inputs: Tensor, num_new: int) -> Tensor:
        """Returns the keys and the values of the last `num_new` elements, side by side in the last dimension."""
        return torch.cat([self.k_proj(inputs), self.v_proj(inputs)], dim=-1)[:, -num_new:]

    def forward(self, inputs: Tensor, keys_and_values: Tensor, is_visible: Tensor) -> Tensor:
        """Attends from each new element to the steps before it.

        Args:
            inputs: (batch, past elements + new elements, hidden_size). The normalized inputs.
            keys_and_values: (batch, keys, 2 · hidden_size), with the newest key first.
            is_visible: (batch, new elements, keys).

        Returns:
            (batch, new elements, hidden_size).
        """
        keys, values = keys_and_values.chunk(2, dim=-1)
        queries = self._queries(inputs, num_new=is_visible.shape[1]) * (self._INITIAL_SHARPNESS / self.head_dim)
        bias = self._INITIAL_BIAS + self._BIAS_SCALE * self.score_bias[:, None, None]
        scores = torch.where(is_visible[:, None], queries @ self._unit_heads(keys).mT + bias, self._HIDDEN_SCORE)

        # log(share) is score - softplus(score), and log(1 - share) of each newer key is -softplus(its score).
        log_weights = scores - F.softplus(scores).cumsum(dim=-1)
        output = log_weights.clamp_min(self._LOWEST_LOG_WEIGHT).exp() @ self._heads(values)
        return self.o_proj(output.transpose(1, 2).flatten(2))


class Visibility(NamedTuple):
    """Says what the new elements of one pass may see. It is the same in every layer.

    Args:
        is_present: (batch, new elements). It is False at padding.
        is_recalled: (batch, new elements). Whether later elements can recall each one.
        local_biases: The result of `LocalAttention.biases`.
        key_order: (batch, keys). The recalled elements, from the memory and the new ones, with the newest first.
        sees_key: (batch, new elements, keys). Whether each key comes before each new element.
    """

    is_present: Tensor
    is_recalled: Tensor
    local_biases: Tensor
    key_order: Tensor
    sees_key: Tensor


class StepLayer(nn.Module):
    """This pre-norm layer has local attention and recall side by side, and then an MLP.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: StepsConfig) -> None:
        super().__init__()
        self.local = LocalAttention(config)
        self.recall = RecallAttention(config)
        self.mlp = MLP(config)
        self.mlp.down_proj.output_scale = 0.2  # type: ignore[assignment]  # The model's `_init_weights` reads this.
        self._normalize = Normalizer(config.hidden_size, _NORM_EPS)

    def visibility(self, memory: Memory, is_present: Tensor, is_recalled: Tensor) -> Visibility:
        """Works out what the new elements may see. The arguments are `memory` and the fields of `Visibility`."""
        num_past = memory.is_recalled.shape[1]
        num_new = is_present.shape[1]
        is_key = torch.cat([memory.is_recalled, is_recalled], dim=1)
        key_order = indices_of_kept(is_key).flip(1)
        new_indices = torch.arange(num_past, num_past + num_new, device=is_key.device)
        sees_key = take(is_key, key_order)[:, None] & (key_order[:, None] < new_indices[:, None])
        local_biases = self.local.biases(memory.has_input, num_new)
        return Visibility(is_present, is_recalled, local_biases, key_order, sees_key)

    def forward(self, hidden: Tensor, memory: Memory, visibility: Visibility) -> tuple[Tensor, Memory]:
        """Runs the layer on new elements.

        Args:
            hidden: (batch, new elements, hidden_size).
            memory: What this layer knows of the elements before them.
            visibility: The result of `visibility`.

        Returns:
            The new hidden states, and the memory of the new elements alone.
        """
        new_inputs = self._normalize(hidden, None, hidden.dtype)
        inputs = torch.cat([memory.inputs, new_inputs], dim=1)
        new_keys_and_values = self.recall.keys_and_values(inputs, num_new=hidden.shape[1])
        keys_and_values = take(torch.cat([memory.keys_and_values, new_keys_and_values], dim=1), visibility.key_order)

        hidden = hidden + self.local(inputs, visibility.local_biases)
        hidden = hidden + self.recall(inputs, keys_and_values, visibility.sees_key)
        hidden = hidden + self.mlp(self._normalize(hidden, None, hidden.dtype))
        return hidden, Memory(new_inputs, visibility.is_present, new_keys_and_values, visibility.is_recalled)
