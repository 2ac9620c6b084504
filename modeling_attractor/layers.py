"""The Transformer block that the backbone, the attractor and the baselines are made of."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import PreTrainedConfig
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .configuration_decoder import DecoderConfig
from .masks import Band, Mask, mask_table
from .projection import project

# The released weights were trained with torch's default for float32.
_QK_NORM_EPS = torch.finfo(torch.float32).eps


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


class KeyValueStore(Protocol):
    """What attention needs of a cache: it takes the new keys and values, and returns all that there are."""

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, /) -> tuple[Tensor, Tensor]: ...


class Positions(NamedTuple):
    """Where the tokens of a pass sit, and what they may attend to."""

    cos: Tensor  # (batch or 1, length, 1, head_dim)
    sin: Tensor  # the same, with its first half negated
    mask: Mask

    @classmethod
    def build(cls, config: PreTrainedConfig, position_ids: Tensor, mask: Mask, dtype: torch.dtype) -> "Positions":
        dtype = torch.promote_types(dtype, torch.float32)
        channels = torch.arange(0, config.head_dim, 2, dtype=dtype, device=position_ids.device)
        angles = position_ids[:, :, None, None] * config.rope_theta ** (-channels / config.head_dim)
        cos, sin = angles.cos(), angles.sin()
        return cls(torch.cat([cos, cos], dim=-1), torch.cat([-sin, sin], dim=-1), mask)

    def part(self, slots: Tensor, tokens: slice, keys: slice) -> "Positions":
        """For some of the tokens, which are shown only some of the keys."""
        return Positions(self.cos[:, tokens], self.sin[:, tokens], mask_table(self.mask, slots, tokens, keys))

    def rotate(self, heads: Tensor) -> Tensor:
        """Turns channel i with channel i + head_dim / 2, as transformers' own models do."""
        return torch.addcmul(heads * self.cos, heads.roll(heads.shape[-1] // 2, dims=-1), self.sin)


class RMSNorm(nn.Module):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(config.hidden_size))
        self.eps = config.rms_norm_eps

    def forward(self, hidden: Tensor) -> Tensor:
        hidden = at_least_float32(hidden)
        return F.rms_norm(hidden, hidden.shape[-1:], self.weight.to(hidden.dtype), self.eps).to(self.weight.dtype)


def eager_attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scaling: float
) -> tuple[Tensor, Tensor]:
    scores = at_least_float32(query @ key.mT) * scaling
    if mask is not None and mask.dtype == torch.bool:
        scores = scores.masked_fill(~mask, torch.finfo(scores.dtype).min)
    elif mask is not None:
        scores = scores + mask
    weights = scores.softmax(dim=-1).to(value.dtype)
    return (weights @ value).transpose(1, 2), weights


class Attention(nn.Module):
    is_causal = True

    def __init__(self, config: DecoderConfig, layer_idx: int) -> None:
        super().__init__()
        self.config = config
        self.layer_idx = layer_idx
        self.head_dim = config.head_dim
        self.q_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.k_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.v_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.o_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)

    def forward(
        self,
        hidden: Tensor,
        positions: Positions,
        cache: KeyValueStore | None,
        attentions: list[Tensor] | None,
        added_values: Tensor | None = None,
    ) -> Tensor:
        """`attentions`, if given, collects the attention weights. `added_values` has the shape of `hidden`."""
        if torch.is_autocast_enabled(hidden.device.type) and hidden.dtype == torch.float32:
            # Autocast would cast it for each projection, and keep three copies for the backward pass.
            hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))
        query = self._place(project(self.q_proj, hidden), positions)
        key = self._place(project(self.k_proj, hidden), positions)
        value = project(self.v_proj, hidden)
        if added_values is not None:
            value = value + added_values.to(value.dtype)
        value = value.unflatten(-1, (-1, self.head_dim)).transpose(1, 2)
        if cache is not None:
            key, value = cache.update(key, value, self.layer_idx)
        mask = positions.mask
        if isinstance(mask, Band) and attentions is None:
            parts = [(query[:, :, q], key[:, :, k], value[:, :, k], mask.table(q, k)) for q, k in mask.stretches()]
            output = torch.cat([self._attend(*part)[0] for part in parts], dim=1)
        else:
            if isinstance(mask, Band):
                mask = mask.table(slice(0, query.shape[2]), slice(0, key.shape[2]))
            output, weights = self._attend(query, key, value, mask)
            if attentions is not None:
                attentions.append(weights)
        return project(self.o_proj, output.flatten(2))

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        attend = ALL_ATTENTION_FUNCTIONS.get_interface(self.config._attn_implementation, eager_attention)
        return attend(self, query, key, value, mask, scaling=self.head_dim**-0.5)

    def _place(self, projected: Tensor, positions: Positions) -> Tensor:
        """Rotary positions, then a norm without weights: (batch, heads, length, head_dim)."""
        heads = positions.rotate(projected.unflatten(-1, (-1, self.head_dim)))
        return F.rms_norm(heads, (self.head_dim,), eps=_QK_NORM_EPS).to(projected.dtype).transpose(1, 2)


class MLP(nn.Module):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        assert config.intermediate_size is not None
        self.up_proj = nn.Linear(config.hidden_size, config.intermediate_size, bias=False)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        active = F.relu(project(self.up_proj, hidden))
        return 0.5 * project(self.down_proj, active * active)


class Block(nn.Module):
    """The parts of a pre-norm block. The kinds of layer differ in how they add its branches."""

    def __init__(self, config: DecoderConfig, layer_idx: int, output_scale: float = 0.0) -> None:
        super().__init__()
        self.input_layernorm = RMSNorm(config)
        self.self_attn = Attention(config, layer_idx)
        self.post_attention_layernorm = RMSNorm(config)
        self.mlp = MLP(config)
        # transformers initializes custom models leaf by leaf, so the leaves must know their role.
        self.self_attn.o_proj.output_scale = self.mlp.down_proj.output_scale = output_scale  # type: ignore[assignment]


class BackboneLayer(Block, GradientCheckpointingLayer):
    def forward(self, hidden: Tensor, *, positions: Positions, cache: Any, attentions: list[Tensor] | None) -> Tensor:
        hidden = hidden + self.self_attn(self.input_layernorm(hidden), positions, cache, attentions)
        return hidden + self.mlp(self.post_attention_layernorm(hidden))
