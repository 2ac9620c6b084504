"""The parts that only the baselines have: value embeddings, and the linear maps around Parcae's loop."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init
from transformers.cache_utils import Cache
from transformers.modeling_layers import GradientCheckpointingLayer

from .configuration_baseline import BaselineConfig
from .lm_layers import MLP_SCALE, Block, Context, RMSNorm, at_least_float32

_FIRST_DECAY = math.sqrt(1 / 5)


class BaselineLayer(Block, GradientCheckpointingLayer):
    def __init__(self, config: BaselineConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx)
        self.value_embed = None
        if config.has_value_embedding(layer_idx):
            self.value_embed = nn.Embedding(config.vocab_size, config.hidden_size)
            self.value_gate = nn.Linear(config.value_gate_channels, config.num_attention_heads, bias=False)
            self.value_gate.output_scale = 0.0  # type: ignore[assignment]

    def forward(self, hidden: Tensor, context: Context, tokens: Tensor | None) -> Tensor:
        normed, added_values = self.input_layernorm(hidden), None
        if self.value_embed is not None:
            gates = 2 * self.value_gate(normed[..., : self.value_gate.in_features]).sigmoid()
            added_values = (self.value_embed(tokens).view(*gates.shape, -1) * gates[..., None]).flatten(2)
        hidden = hidden + self.self_attn(normed, context, added_values)
        return hidden.add(self.mlp(self.post_attention_layernorm(hidden)), alpha=MLP_SCALE)


class DiagonalInjection(nn.Module):
    """h ← exp(-dt·A) ⊙ h + dt ⊙ (B e). A and dt are positive, so the state always decays."""

    def __init__(self, config: BaselineConfig) -> None:
        super().__init__()
        self.norm = RMSNorm(config)
        self.B = nn.Parameter(torch.empty(config.hidden_size, config.hidden_size))
        self.A_log = nn.Parameter(torch.empty(config.hidden_size))
        self.dt_bias = nn.Parameter(torch.empty(config.hidden_size))

    def reset_parameters(self) -> None:
        init.eye_(self.B)
        init.zeros_(self.A_log)
        init.constant_(self.dt_bias, math.log(1 / _FIRST_DECAY - 1))

    def forward(self, prelude_output: Tensor) -> tuple[Tensor, Tensor]:
        """The factor on h, and the term that is added. Both are the same in every loop."""
        dt = F.softplus(at_least_float32(self.dt_bias))
        decay = (-dt * at_least_float32(self.A_log).exp()).exp()
        return decay, dt * F.linear(self.norm(prelude_output), self.B)


class LaterSlots(NamedTuple):
    """The cache, as a layer sees it after `offset` repeats of earlier layers."""

    cache: Cache
    offset: int

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        return self.cache.update(keys, values, layer_idx + self.offset)


@lru_cache(maxsize=4)
def noise_by_position(context: int, width: int, device: torch.device) -> Tensor:
    """Outside training the loop starts from this, so that a score depends on no seed, batch, padding or cache."""
    return torch.randn(context, width, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(device)
