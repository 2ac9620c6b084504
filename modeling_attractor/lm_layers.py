"""The Transformer block that the backbone, the attractor and the baselines are made of."""

from collections import deque
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer

from .lm_activations import Normalizer, project, squared_relu
from .lm_decoder_config import FULL, SLIDING, DecoderConfig
from .lm_kernels import attend, build_mask
from .lm_masks import Mask

# The released weights were trained with torch's default for float32.
_QK_NORM_EPS = torch.finfo(torch.float32).eps
MLP_SCALE = 0.5  # applied where a block adds the MLP's output, at no cost

Collected = deque[Tensor]
"""What layers append to. Not a list, which Accelerate's hooks would copy on its way in."""


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def rotary_table(config: PreTrainedConfig, position_ids: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Cosines and sines, (batch or 1, length, 1, head_dim). The first half of the sines is negated."""
    dtype = dtype if dtype == torch.float64 else torch.float32
    channels = torch.arange(0, width := config.head_dim, 2, dtype=dtype, device=position_ids.device)
    speeds = config.rope_theta ** (channels / -width)
    angles = position_ids[:, :, None, None] * torch.cat([-speeds, speeds])
    return angles.cos(), angles.sin()


def rotate(heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Turns channel i with channel i + head_dim / 2, as transformers' own models do."""
    return torch.addcmul(heads * cos, heads.roll(heads.shape[-1] // 2, dims=-1), sin)


class Context(NamedTuple):
    """All that a layer is told besides its input: where the tokens sit, what they see, and the cache."""

    cos: Tensor
    sin: Tensor
    layer_types: list[str]
    masks: dict[str, Mask]  # for each of those
    cache: Any = None  # has `update(keys, values, layer_idx)`, which returns all that there are
    attentions: Collected | None = None  # collects their weights
    memo: dict[nn.Module, Any] | None = None  # for a decoded token: what its passes can share

    @classmethod
    def build(
        cls, config: DecoderConfig, hidden: Tensor, attention_mask: Any, position_ids: Tensor | None, cache: Any
    ) -> "Context":
        """Before any layer has appended to the cache. `attention_mask` may be a dict of tables by type of layer."""
        length, past = hidden.shape[1], 0 if cache is None else cache.get_seq_length()
        numbers, kinds, masks = torch.arange(length, device=hidden.device)[None] + past, config.type_of_layers(), {}
        for kind in dict.fromkeys(kinds):
            given = attention_mask[kind] if isinstance(attention_mask, dict) else attention_mask
            window, index = config.sliding_window if kind == SLIDING else None, kinds.index(kind)
            forgotten = 0 if cache is None else cache.get_mask_sizes(length, index)[1]
            form = build_mask(config, window, index, hidden, given, position_ids, cache)
            masks[kind] = Mask(form, numbers - forgotten if forgotten else numbers)
        cos, sin = rotary_table(config, numbers if position_ids is None else position_ids, hidden.dtype)
        return cls(cos, sin, kinds, masks, cache)

    def mask(self, layer_idx: int) -> Mask:
        return self.masks[self.layer_types[layer_idx]]

    def documents(self) -> tuple[Tensor | None, Tensor | None]:
        """Which tokens are real, and where each one's document starts, by the mask that sees furthest."""
        mask = self.masks[FULL if FULL in self.masks else SLIDING]
        return (real := mask.real_tokens()), mask.document_starts(real)


class Scale(nn.Module):
    """A learned factor for each channel."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))

    def reset_parameters(self) -> None:
        init.ones_(self.weight)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden * self.weight


class RMSNorm(Scale):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__(config.hidden_size)
        self.eps = config.rms_norm_eps
        self._normalize = Normalizer(config.hidden_size, self.eps)

    def forward(self, hidden: Tensor) -> Tensor:
        hidden, weight = at_least_float32(hidden), self.weight
        return self._normalize(
            hidden, weight if weight.dtype == hidden.dtype else weight.to(hidden.dtype), weight.dtype
        )


class AttractorAttention(nn.Module):
    """Causal attention with rotary positions and normalized queries and keys. It uses cache slot `layer_idx`."""

    is_causal = True

    def __init__(self, config: DecoderConfig, layer_idx: int) -> None:
        super().__init__()
        self.config = config
        self.layer_idx = layer_idx
        self.head_dim, self.uses_rope = config.head_dim, config.uses_rope(layer_idx)
        self._normalize = Normalizer(self.head_dim, _QK_NORM_EPS)
        self.q_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.k_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.v_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.o_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.q_norm = Scale(self.head_dim) if getattr(config, "q_norm_weight", False) else None
        distances = getattr(config, "distance_biases", 0)
        self.distance_bias = nn.Embedding(distances, config.num_attention_heads) if distances else None

    def forward(self, hidden: Tensor, context: Context, added_values: Tensor | None = None) -> Tensor:
        """`added_values` has the shape of `hidden`."""
        cache, attentions = context.cache, context.attentions
        if torch.is_autocast_enabled(hidden.device.type) and hidden.dtype == torch.float32:
            # Autocast would cast it for each projection, and keep three copies for the backward pass.
            hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))
        query, key = project(self.q_proj, hidden), project(self.k_proj, hidden)
        if cache is not None and hidden.shape[1] == 1 and self.q_norm is None:
            # For one token, a copy costs less than the launches it saves.
            query, key = self._place(torch.cat([query, key], dim=-1), context).chunk(2, dim=1)
        else:
            query, key = self._place(query, context, self.q_norm), self._place(key, context)
        value = project(self.v_proj, hidden)
        if added_values is not None:
            value = value + added_values.to(value.dtype)
        value = torch.unflatten(value, -1, (-1, self.head_dim)).transpose(1, 2)
        if cache is not None:
            key, value = cache.update(key, value, self.layer_idx)
        mask = context.mask(self.layer_idx).form
        output, weights = attend(self, query, key, value, mask, whole=attentions is not None)
        if attentions is not None:
            attentions.append(weights)
        return project(self.o_proj, output.flatten(2))

    def _place(self, projected: Tensor, context: Context, scale: nn.Module | None = None) -> Tensor:
        """Rotary positions and a norm, which commute: (batch, heads, length, head_dim)."""
        heads = torch.unflatten(projected, -1, (-1, self.head_dim))
        turn = partial(rotate, cos=context.cos, sin=context.sin) if self.uses_rope else at_least_float32
        if scale is None:
            return self._normalize(turn(heads), None, projected.dtype).transpose(1, 2)
        # The scale does not. After the turn, it would make a score depend on more than the distance.
        heads = scale(self._normalize(at_least_float32(heads), None, projected.dtype))
        return turn(heads).to(projected.dtype).transpose(1, 2)


class MLP(nn.Module):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        assert config.intermediate_size is not None
        self.up_proj = nn.Linear(config.hidden_size, config.intermediate_size, bias=False)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        return project(self.down_proj, squared_relu(project(self.up_proj, hidden)))


class Block(nn.Module):
    """The parts of a pre-norm block. The kinds of layer differ in how they add its branches."""

    def __init__(self, config: DecoderConfig, layer_idx: int, output_scale: float = 0.0) -> None:
        super().__init__()
        self.input_layernorm = RMSNorm(config)
        self.self_attn = AttractorAttention(config, layer_idx)
        self.post_attention_layernorm = RMSNorm(config)
        self.mlp = MLP(config)
        # transformers initializes custom models leaf by leaf, so the leaves must know their role.
        self.self_attn.o_proj.output_scale = self.mlp.down_proj.output_scale = output_scale  # type: ignore[assignment]


class BackboneLayer(Block, GradientCheckpointingLayer):
    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        hidden = hidden + self.self_attn(self.input_layernorm(hidden), context)
        return hidden.add(self.mlp(self.post_attention_layernorm(hidden)), alpha=MLP_SCALE)
