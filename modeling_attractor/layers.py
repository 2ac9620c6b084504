"""The Transformer block that the backbone, the attractor and the baselines are made of."""

from collections import deque
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers.modeling_layers import GradientCheckpointingLayer

from .activations import Normalizer, squared_relu
from .attention_kernels import attend, eager_attention  # noqa: F401  (released under this module)
from .configuration_decoder import DecoderConfig
from .masks import Band, Mask, mask_table
from .projection import has_input_hooks, project

# The released weights were trained with torch's default for float32.
_QK_NORM_EPS = torch.finfo(torch.float32).eps

Collected = deque[Tensor]
"""What layers append to. Not a list, which Accelerate's hooks would copy on its way in."""


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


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
        dtype = dtype if dtype == torch.float64 else torch.float32
        channels = torch.arange(0, config.head_dim, 2, dtype=dtype, device=position_ids.device)
        speeds = config.rope_theta ** (channels / -config.head_dim)
        angles = position_ids[:, :, None, None] * torch.cat([-speeds, speeds])
        return cls(angles.cos(), angles.sin(), mask)

    def part(self, slots: Tensor, tokens: slice, keys: slice, as_table: bool = True) -> "Positions":
        """For some of the tokens, which are shown only some of the keys."""
        if as_table or not isinstance(self.mask, Band):
            return Positions(self.cos[:, tokens], self.sin[:, tokens], mask_table(self.mask, slots, tokens, keys))
        return Positions(self.cos[:, tokens], self.sin[:, tokens], self.mask.part(tokens, keys))

    def rotate(self, heads: Tensor) -> Tensor:
        """Turns channel i with channel i + head_dim / 2, as transformers' own models do."""
        return torch.addcmul(heads * self.cos, heads.roll(heads.shape[-1] // 2, dims=-1), self.sin)


class RMSNorm(nn.Module):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(config.hidden_size))
        self.eps = config.rms_norm_eps
        self._normalize = Normalizer(config.hidden_size, self.eps)

    def forward(self, hidden: Tensor) -> Tensor:
        hidden, weight = at_least_float32(hidden), self.weight
        return self._normalize(
            hidden, weight if weight.dtype == hidden.dtype else weight.to(hidden.dtype), weight.dtype
        )


class Attention(nn.Module):
    is_causal = True

    def __init__(self, config: DecoderConfig, layer_idx: int) -> None:
        super().__init__()
        self.config = config
        self.layer_idx = layer_idx
        self.head_dim = config.head_dim
        self._normalize = Normalizer(self.head_dim, _QK_NORM_EPS)
        self.q_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.k_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.v_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.o_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)

    def forward(
        self,
        hidden: Tensor,
        positions: Positions,
        cache: KeyValueStore | None,
        attentions: Collected | None,
        added_values: Tensor | None = None,
    ) -> Tensor:
        """`attentions`, if given, collects the attention weights. `added_values` has the shape of `hidden`."""
        if torch.is_autocast_enabled(hidden.device.type) and hidden.dtype == torch.float32:
            # Autocast would cast it for each projection, and keep three copies for the backward pass.
            hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))
        query, key = project(self.q_proj, hidden), project(self.k_proj, hidden)
        if cache is not None and hidden.shape[1] == 1:  # for one token, a copy costs less than the launches it saves
            query, key = self._place(torch.cat([query, key], dim=-1), positions).chunk(2, dim=1)
        else:
            query, key = self._place(query, positions), self._place(key, positions)
        value = project(self.v_proj, hidden)
        if added_values is not None:
            value = value + added_values.to(value.dtype)
        value = torch.unflatten(value, -1, (-1, self.head_dim)).transpose(1, 2)
        if cache is not None:
            key, value = cache.update(key, value, self.layer_idx)
        output, weights = attend(self, query, key, value, positions.mask, whole=attentions is not None)
        if attentions is not None:
            attentions.append(weights)
        return project(self.o_proj, output.flatten(2))

    def _place(self, projected: Tensor, positions: Positions) -> Tensor:
        """Rotary positions, then a norm without weights: (batch, heads, length, head_dim)."""
        heads = positions.rotate(torch.unflatten(projected, -1, (-1, self.head_dim)))
        return self._normalize(heads, None, projected.dtype).transpose(1, 2)


class MLP(nn.Module):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        assert config.intermediate_size is not None
        self.up_proj = nn.Linear(config.hidden_size, config.intermediate_size, bias=False)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        active = squared_relu(project(self.up_proj, hidden))
        if active.requires_grad and has_input_hooks(self.down_proj):  # the backward pass needs it as it is now
            active = active.clone()
        return project(self.down_proj, active, scale=0.5)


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
    def forward(self, hidden: Tensor, *, positions: Positions, cache: Any, attentions: Collected | None) -> Tensor:
        hidden = hidden + self.self_attn(self.input_layernorm(hidden), positions, cache, attentions)
        return hidden + self.mlp(self.post_attention_layernorm(hidden))
