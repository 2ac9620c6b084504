"""Hands queries, keys and values to the kernel that `attn_implementation` names, with the mask in its own form."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import PreTrainedConfig
from transformers.masking_utils import create_causal_mask, create_sliding_window_causal_mask
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .lm_masks import STRETCH, Band, visible

BIAS_SCALE = 10.0  # so that a table of scores gets far at the rate of the other weights


def takes_tables(config: PreTrainedConfig) -> bool:
    """Flex and flash attention are always given a `Band`."""
    name = config._attn_implementation or ""
    return name != "flex_attention" and "flash" not in name


def build_mask(
    config: PreTrainedConfig, window: int | None, layer_idx: int, hidden: Tensor, given: Any, positions: Any, cache: Any
) -> Tensor | Band | None:
    """For the layers of this one's type, from the caller's `attention_mask` and `position_ids`."""
    batch, length = hidden.shape[:2]
    is_table = given is not None and (not isinstance(given, Tensor) or given.ndim != 2)
    needs_table = is_table or (cache is not None and cache.is_compileable) or torch.compiler.is_exporting()
    if not takes_tables(config):
        if needs_table or getattr(config, "distance_biases", 0):
            raise ValueError(
                f"Here {config._attn_implementation} takes no static cache, 4-D mask or distance_biases, and is not "
                "exported. Load the model with attn_implementation='sdpa'."
            )
    elif window is None or needs_table or length <= window + STRETCH:
        create = create_causal_mask if window is None else create_sliding_window_causal_mask
        return create(config, hidden, given, cache, positions, layer_idx=layer_idx)
    num_keys, forgotten = (length, 0) if cache is None else cache.get_mask_sizes(length, layer_idx)
    if given is not None:
        real_keys = given[:, forgotten:].to(hidden.device, torch.bool)
        return Band.build(window or num_keys, length, F.pad(real_keys, (0, num_keys - real_keys.shape[1])), True, None)
    # As in transformers, positions mark packed documents only where there is no mask and no cache.
    real_keys = torch.ones(batch, num_keys, dtype=torch.bool, device=hidden.device)
    return Band.build(window or num_keys, length, real_keys, False, positions if cache is None else None)


def eager_attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scaling: float
) -> tuple[Tensor, Tensor]:
    scores = (query @ key.mT).to(torch.promote_types(query.dtype, torch.float32)) * scaling
    if mask is not None and mask.dtype == torch.bool:
        scores = scores.masked_fill(~mask, torch.finfo(scores.dtype).min)
    elif mask is not None:
        scores = scores + mask
    weights = scores.softmax(dim=-1).to(value.dtype)
    return (weights @ value).transpose(1, 2), weights


def _with_bias(kernel: Any, module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, scaling: float) -> Any:
    """A key's distance is how many later ones the query sees. That holds with any padding, packing and cache."""
    if mask is None:
        mask = query.new_ones(1, 1, query.shape[2], key.shape[2], dtype=torch.bool)
        mask = mask.tril() if query.shape[2] > 1 else mask
    seen, table = visible(mask if mask.stride(0) else mask[:1]), BIAS_SCALE * module.distance_bias.weight.T
    terms = table[:, (seen.sum(-1, keepdim=True) - seen.cumsum(-1)).clamp_max(table.shape[1] - 1)[:, 0]]
    terms = terms.transpose(0, 1).to(query.dtype).masked_fill(~seen, torch.finfo(query.dtype).min)
    return kernel(module, query, key, value, terms, scaling=scaling)


def attend(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, whole: bool) -> tuple[Tensor, Any]:
    """The output (batch, length, heads, head_dim) and, if `whole` and the kernel has them, the weights."""
    name = module.config._attn_implementation
    kernel = ALL_ATTENTION_FUNCTIONS.get_interface(name, eager_attention)
    kernel = kernel if module.distance_bias is None else partial(_with_bias, kernel)
    scaling = query.shape[-1] ** -0.5
    if not isinstance(mask, Band):
        return kernel(module, query, key, value, mask, scaling=scaling)
    if name == "flex_attention":
        return kernel(module, query, key, value, mask.block_mask, scaling=scaling)
    if not takes_tables(module.config):
        return kernel(module, query, key, value, mask.padding, scaling=scaling, **_flash_arguments(mask))
    if whole:
        table = mask.table(slice(0, query.shape[2]), slice(0, key.shape[2]))
        return kernel(module, query, key, value, table, scaling=scaling)
    parts = [(query[:, :, q], key[:, :, k], value[:, :, k], mask.table(q, k)) for q, k in mask.stretches()]
    return torch.cat([kernel(module, *part, scaling=scaling)[0] for part in parts], dim=1), None


def _flash_arguments(band: Band) -> dict[str, Any]:
    arguments: dict[str, Any] = {"sliding_window": band.window if band.window < band.real_keys.shape[1] else None}
    if band.documents is None:
        return arguments
    if band.past:
        raise ValueError("Flash attention cannot solve packed documents in blocks. Pass solver_block_size=0.")
    edges, longest = band.document_edges, band.documents.shape[1]
    return arguments | {
        "cu_seq_lens_q": edges,
        "cu_seq_lens_k": edges,
        "max_length_q": longest,
        "max_length_k": longest,
    }
