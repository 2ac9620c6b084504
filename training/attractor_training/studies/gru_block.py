"""A GRU in the loop's place: the rival that is recurrent over tokens, and not over passes."""

import torch
from torch import Tensor, nn

from modeling_attractor import AttractorConfig, register_block
from modeling_attractor.attention import Context
from modeling_attractor.layers import MLP, RMSNorm

GRU = "study_gru"


@register_block(GRU)
class GruLayer(nn.Module):
    """Its slot of the cache holds its states. Rows may be padded, but not packed."""

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx, self.heads = layer_idx, config.num_attention_heads
        self.input_norm, self.mlp_norm, self.mlp = RMSNorm(config), RMSNorm(config), MLP(config)
        self.gru = nn.GRU(config.hidden_size, config.hidden_size, batch_first=True)

    def _stored(self, states: Tensor, context: Context) -> Tensor:
        """Writes this call's, and returns all."""
        heads = states.unflatten(-1, (self.heads, -1)).transpose(1, 2)
        return context.cache.update(heads, heads, self.layer_idx)[0].transpose(1, 2).flatten(2)

    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        (batch, length, _), real, last = hidden.shape, context.documents()[0], None
        if context.cache is not None and (known := self._stored(torch.zeros_like(hidden), context)).shape[1] > length:
            last = known[None, :, -length - 1].contiguous()
        # Padding goes to the end, where it disturbs nothing.
        is_padding = hidden.new_zeros(batch, length) if real is None else (~real).expand(batch, -1).float()
        order = is_padding.argsort(dim=1, stable=True)[..., None].expand_as(hidden)
        with torch.autocast(hidden.device.type, enabled=False):
            states = self.gru(self.input_norm(hidden).gather(1, order), last)[0]
        states = torch.empty_like(states).scatter(1, order, states)
        if context.cache is not None:
            self._stored(states, context)
        return (hidden := hidden + states) + self.mlp(self.mlp_norm(hidden))
