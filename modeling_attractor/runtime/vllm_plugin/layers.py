"""Gives this package's Transformer layers vLLM's sharded matrices and its paged attention, and loads their weights.

The layers themselves stay ours: their norms, gates, rotary positions and order of operations. They take vLLM's flat
batch of all requests' tokens as one row, of the shape (1, tokens, hidden_size).
"""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.linear import ColumnParallelLinear, QKVParallelLinear, RowParallelLinear
from vllm.model_executor.model_loader.weight_utils import default_weight_loader

from ...attention import AttractorAttention, Context, rotary_table
from ...configuration_attractor import AttractorConfig
from ...configuration_common import SLIDING_ATTENTION
from .checks import is_solved

# Every attention kernel of vLLM takes heads whose size is a multiple of this.
_HEAD_SIZE_MULTIPLE = 32
# vLLM keeps these three matrices in one, `qkv_proj`, and names each part by a letter.
_QKV_PARTS = {"q_proj": "q", "k_proj": "k", "v_proj": "v"}


class PagedAttention(AttractorAttention):
    """This is our attention on vLLM's paged cache, with the heads divided among the processes.

    A token has one slot in that cache. So each iteration of a solve overwrites the keys and values of the one before,
    and those of the last stay.

    Args:
        config: The model's configuration.
        layer_idx: The layer's index among our own layers.
        vllm_config: vLLM's settings.
        name: A name that no other attention layer has. vLLM reads the layer's place in the cache from its one number.
    """

    def __init__(self, config: AttractorConfig, layer_idx: int, vllm_config: VllmConfig, name: str) -> None:
        super().__init__(config, layer_idx)
        del self.q_proj, self.k_proj, self.v_proj
        width = config.hidden_size
        options = {"bias": False, "return_bias": False}
        self.qkv_proj = QKVParallelLinear(
            width, self.head_dim, config.num_attention_heads, prefix=f"{name}.qkv_proj", **options
        )
        self.o_proj = RowParallelLinear(width, width, prefix=f"{name}.o_proj", **options)

        # Zeros at the end of a head change no score, and give zeros in the output.
        self._padding = -self.head_dim % _HEAD_SIZE_MULTIPLE
        # vLLM's own setting is the window of a pretrained backbone, if there is one, and must not apply to our layers.
        cache_config = copy.copy(vllm_config.cache_config)
        cache_config.sliding_window = None
        is_sliding = config.type_of_layers()[layer_idx] == SLIDING_ATTENTION
        self.attn = Attention(
            self.qkv_proj.num_heads,
            self.head_dim + self._padding,
            scale=self.head_dim**-0.5,
            cache_config=cache_config,
            per_layer_sliding_window=config.sliding_window if is_sliding else None,
            prefix=f"{name}.attn",
        )

    def forward(self, hidden: Tensor, context: Context, added_values: Tensor | None = None) -> Tensor:
        """Attends from each token to its own request's tokens. The arguments are those of `AttractorAttention`."""
        query, key, value = self.qkv_proj(hidden[0])[None].chunk(3, dim=-1)
        query = self._rotate_and_normalize(query, context, self.q_norm).transpose(1, 2)
        key = self._rotate_and_normalize(key, context).transpose(1, 2)
        value = value.unflatten(-1, (-1, self.head_dim))
        heads = [F.pad(part[0], (0, self._padding)).flatten(1) for part in (query, key, value)]
        output = self.attn(*heads).unflatten(-1, (-1, self.head_dim + self._padding))
        return self.o_proj(output[..., : self.head_dim].flatten(1))[None]


def use_vllm_parts(
    layers: Iterable[Any], vllm_config: VllmConfig, config: AttractorConfig, first_slot: int = 0
) -> None:
    """Replaces the attention and the MLP's matrices of some layers with vLLM's, in place.

    Args:
        layers: Our layers, each a `PreNormLayer`.
        vllm_config: vLLM's settings.
        config: The model's configuration.
        first_slot: The number of attention layers that come before all of ours, which is that of a pretrained backbone.
    """
    options = {"bias": False, "return_bias": False}
    sizes = (config.hidden_size, config.intermediate_size)
    for layer in layers:
        layer_idx = layer.self_attn.layer_idx
        name = f"attractor_model.layers.{first_slot + layer_idx}"
        layer.self_attn = PagedAttention(config, layer_idx, vllm_config, f"{name}.self_attn")
        layer.mlp.up_proj = ColumnParallelLinear(*sizes, prefix=f"{name}.mlp.up_proj", **options)
        layer.mlp.down_proj = RowParallelLinear(*reversed(sizes), prefix=f"{name}.mlp.down_proj", **options)


def flat_context(config: AttractorConfig, positions: Tensor) -> Context:
    """Builds what our layers need to know of a flat batch. vLLM's attention has the masks and the cache itself.

    Args:
        config: The model's configuration.
        positions: (tokens,). The position of each token in its request.

    Returns:
        A context that has only the rotary positions.
    """
    cos, sin = rotary_table(config, positions[None], torch.float32)
    return Context(cos, sin, config.type_of_layers(), masks={})


def is_needed(name: str, config: AttractorConfig) -> bool:
    """Tells whether serving needs a saved weight.

    Args:
        name: The weight's saved name.
        config: The model's configuration.

    Returns:
        False for the heads of training's extra losses, and for the attractor if no iteration is run.
    """
    if name.startswith("model.attractor_losses."):
        return False
    return is_solved(config) or not name.startswith("model.attractor")


class WeightLoader:
    """Copies saved weights into modules that `use_vllm_parts` has changed. Each process takes its own share.

    Args:
        module: The module whose parameters have the saved names, apart from `qkv_proj`.

    Attributes:
        loaded: The names of the parameters and buffers that have been loaded so far.
    """

    def __init__(self, module: nn.Module) -> None:
        self._tensors = dict(module.named_parameters()) | dict(module.named_buffers())
        self.loaded: set[str] = set()

    def load(self, name: str, weight: Tensor) -> None:
        """Loads one weight.

        Args:
            name: Its saved name, within the module.
            weight: Its values.

        Raises:
            ValueError: If the module has no place for it.
        """
        layer_name = name.rpartition(".")[0].rpartition(".")[2]
        part = [_QKV_PARTS[layer_name]] if layer_name in _QKV_PARTS else []
        target_name = name.replace(layer_name, "qkv_proj") if part else name
        target = self._tensors.get(target_name)
        if target is None:
            raise ValueError(f"The saved weight {name} does not fit the configuration.")
        getattr(target, "weight_loader", default_weight_loader)(target, weight, *part)
        self.loaded.add(target_name)
