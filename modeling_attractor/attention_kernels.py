"""Hands queries, keys and values to the kernel that `attn_implementation` names, with the mask in its own form."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .masks import Band, Mask


def takes_tables(config: PreTrainedConfig) -> bool:
    """Flex and flash attention are always given a `Band`."""
    name = config._attn_implementation or ""
    return name != "flex_attention" and "flash" not in name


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


def attend(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Mask, whole: bool) -> tuple[Tensor, Any]:
    """The output (batch, length, heads, head_dim) and, if `whole` and the kernel has them, the weights."""
    name = module.config._attn_implementation
    kernel = ALL_ATTENTION_FUNCTIONS.get_interface(name, eager_attention)
    scaling = query.shape[-1] ** -0.5
    if not isinstance(mask, Band):
        return kernel(module, query, key, value, mask, scaling=scaling)
    if name == "flex_attention":
        return kernel(module, query, key, value, mask.block_mask, scaling=scaling)
    if not takes_tables(module.config):
        padding = mask.real_keys if mask.padded else None
        return kernel(module, query, key, value, padding, scaling=scaling, **_flash_arguments(module.config, mask))
    if whole:
        table = mask.table(slice(0, query.shape[2]), slice(0, key.shape[2]))
        return kernel(module, query, key, value, table, scaling=scaling)
    parts = [(query[:, :, q], key[:, :, k], value[:, :, k], mask.table(q, k)) for q, k in mask.stretches()]
    return torch.cat([kernel(module, *part, scaling=scaling)[0] for part in parts], dim=1), None


def _flash_arguments(config: PreTrainedConfig, band: Band) -> dict[str, Any]:
    arguments = {"sliding_window": config.sliding_window}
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
