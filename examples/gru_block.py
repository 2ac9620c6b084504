"""Registers a GRU layer for the attractor, as an example of a block that keeps its own state in the cache.

An attractor is recurrent over its iterations. With `solver_max_iter=1` this block runs once, and is recurrent over the
tokens instead. Pass `--extension examples/gru_block.py` to use it, or to load a model that has it.

A solve, below, is the search for a fixed point, whose iterations all write to the same positions of the cache.
"""

import torch
from torch import Tensor, nn

from modeling_attractor import AttractorConfig, register_block
from modeling_attractor.attention import Context
from modeling_attractor.layers import MLP, RMSNorm

# A configuration selects the layer by this name, as its `attractor_block`.
GRU = "study_gru"


@register_block(GRU)
class GruLayer(nn.Module):
    """This pre-norm layer has a GRU where a Transformer layer has attention.

    To decode, it keeps the GRU's states in its slot of the key-value cache. Rows may be padded, but they may not be
    packed with several documents.

    Args:
        config: The configuration of the model.
        layer_idx: The layer's slot in the cache.
    """

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx = layer_idx
        self.num_heads = config.num_attention_heads
        self.input_norm = RMSNorm(config)
        self.mlp_norm = RMSNorm(config)
        self.mlp = MLP(config)
        self.gru = nn.GRU(config.hidden_size, config.hidden_size, batch_first=True)

    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        """Adds the GRU's states and then the MLP's output to the hidden states.

        Args:
            hidden: The hidden states, of shape (batch, length, width).
            context: The padding and the cache of this call.

        Returns:
            The new hidden states, of the same shape.
        """
        initial_state = self._last_cached_state(hidden, context)
        # A GRU has no mask, so it reads each row with the padding moved to the end. Its states are then put back.
        order = _padding_last_order(hidden, context)
        with torch.autocast(hidden.device.type, enabled=False):
            ordered_inputs = self.input_norm(hidden).gather(1, order)
            ordered_states, _ = self.gru(ordered_inputs, initial_state)
        states = torch.empty_like(ordered_states).scatter(1, order, ordered_states)
        if context.cache is not None:
            self._write_to_cache(states, context)

        hidden = hidden + states
        return hidden + self.mlp(self.mlp_norm(hidden))

    def _last_cached_state(self, hidden: Tensor, context: Context) -> Tensor | None:
        """Returns the state of the token before this call, of shape (1, batch, width), or None if there is none."""
        if context.cache is None:
            return None
        # The cache can only be read by writing to it. Within a solve, a second write replaces these zeros.
        all_states = self._write_to_cache(torch.zeros_like(hidden), context)
        num_past_tokens = all_states.shape[1] - hidden.shape[1]
        if num_past_tokens <= 0:
            return None
        return all_states[None, :, num_past_tokens - 1].contiguous()

    def _write_to_cache(self, states: Tensor, context: Context) -> Tensor:
        """Stores this call's states in the shape of keys and values, and returns the states of all tokens so far.

        The cache holds only keys and values, so the states are split into heads and stored as both.
        """
        by_head = states.unflatten(-1, (self.num_heads, -1)).transpose(1, 2)
        all_by_head, _ = context.cache.update(by_head, by_head, self.layer_idx)
        return all_by_head.transpose(1, 2).flatten(2)


def _padding_last_order(hidden: Tensor, context: Context) -> Tensor:
    """Returns indices for `gather` that move each row's padding to its end, where it cannot affect any token."""
    batch_size, length, _ = hidden.shape
    is_token = context.documents()[0]
    if is_token is None:
        is_padding = hidden.new_zeros(batch_size, length)
    else:
        is_padding = (~is_token).expand(batch_size, -1).float()
    return is_padding.argsort(dim=1, stable=True)[..., None].expand_as(hidden)
