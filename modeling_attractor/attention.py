"""Who attends to whom: a window that needs no table of all pairs, and what the solver reads off any mask.

Hands queries, keys and values to the kernel that `attn_implementation` names, with the mask in its own form.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.attention.flex_attention import BlockMask, create_block_mask
from transformers import PreTrainedConfig
from transformers.masking_utils import (
    create_causal_mask,
    create_sliding_window_causal_mask,
    find_packed_sequence_indices,
)
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .configuration_common import FULL, SLIDING, DecoderConfig
from .layers import Normalizer, Scale, at_least_float32, project

# A band's queries are attended this many at a time.
STRETCH = 128


def _least_from_here(values: Tensor) -> Tensor:
    return values.flip(1).cummin(dim=1).values.flip(1)


@dataclass(frozen=True)
class Band:
    """A sliding window over a long input, in time and memory that grow with the length, not with its square.

    The queries are the last of the keys. With a window as long as the keys, it is any mask that flash attention has.
    """

    window: int
    lowest: Tensor  # (batch, length): the first key that each query sees
    real_keys: Tensor  # (batch, keys): False at padding
    padded: bool  # whether it can be
    documents: Tensor | None  # (batch, keys), if rows are packed: the number of each key's

    @classmethod
    def build(cls, window: int, length: int, real_keys: Tensor, padded: bool, positions: Tensor | None) -> "Band":
        """`positions` that restart mark packed documents."""
        batch, num_keys = real_keys.shape
        keys = torch.arange(num_keys, device=real_keys.device).expand(batch, -1)
        lowest = (keys[:, -length:] - window + 1).clamp_min(0)
        documents = None if positions is None else find_packed_sequence_indices(positions.expand(batch, -1))
        if documents is not None:
            lowest = torch.maximum(lowest, torch.searchsorted(documents, documents))
        lowest = _least_from_here(keys.masked_fill(~real_keys, num_keys)).gather(1, lowest)
        return cls(window, lowest, real_keys, padded, documents)

    def _changed(self, lowest: Tensor, for_keys: Callable[[Tensor], Tensor]) -> "Band":
        documents = None if self.documents is None else for_keys(self.documents)
        return Band(self.window, lowest, for_keys(self.real_keys), self.padded, documents)

    def to(self, device: torch.device, non_blocking: bool = False) -> "Band":
        """As Accelerate moves a layer's arguments."""
        lowest = self.lowest.to(device)
        return self if lowest is self.lowest else self._changed(lowest, lambda each: each.to(device))

    def part(self, queries: slice, keys: slice) -> "Band":
        return self._changed((self.lowest[:, queries] - keys.start).clamp_min(0), lambda each: each[:, keys])

    @cached_property
    def block_mask(self) -> BlockMask:
        lowest, real_keys, past = self.lowest.contiguous(), self.real_keys.contiguous(), self.past

        def sees(row: Tensor, _head: Tensor, query: Tensor, key: Tensor) -> Tensor:
            return (key >= lowest[row, query]) & (key <= query + past) & real_keys[row, key]

        return create_block_mask(sees, len(self), None, lowest.shape[1], real_keys.shape[1], device=lowest.device)

    @cached_property
    def padding(self) -> Tensor | None:
        """Flash attention unpads in every layer and pass if it is given any, so one read from the device pays."""
        return self.real_keys if self.padded and not self.real_keys.all() else None

    @cached_property
    def document_edges(self) -> Tensor:
        """With the rows laid end to end."""
        assert self.documents is not None
        opens = F.pad(self.documents.diff(dim=1), (1, 0), value=1)
        return F.pad(opens.flatten(), (0, 1), value=1).nonzero()[:, 0].int()

    def __len__(self) -> int:
        return len(self.lowest)

    def __getitem__(self, rows: Tensor) -> "Band":
        return self._changed(self.lowest[rows], lambda each: each[rows])

    @property
    def past(self) -> int:
        return self.real_keys.shape[1] - self.lowest.shape[1]

    def table(self, queries: slice, keys: slice) -> Tensor:
        numbers = torch.arange(keys.start, keys.stop, device=self.lowest.device)
        own = torch.arange(queries.start, queries.stop, device=numbers.device)[:, None] + self.past
        return ((numbers >= self.lowest[:, queries, None]) & (numbers <= own) & self.real_keys[:, None, keys])[:, None]

    def stretches(self) -> Iterator[tuple[slice, slice]]:
        """Runs of queries, each with the keys that it may see."""
        length = self.lowest.shape[1]
        for first in range(0, length, STRETCH):
            end = min(first + STRETCH, length)
            yield slice(first, end), slice(max(0, self.past + first - self.window + 1), self.past + end)


class Mask(NamedTuple):
    """What the tokens of a call see in one type of layer."""

    # A table (batch or 1, 1, length, keys), of booleans or of terms for the scores; a band; or plain causal attention.
    form: Tensor | Band | None
    slots: Tensor  # (1, length): where they sit among the keys

    def part(self, queries: slice, keys: slice, as_table: bool) -> "Mask":
        """For some of the tokens, which are shown only some of the keys."""
        form, slots = self.form, self.slots[:, queries]
        if isinstance(form, Band):
            return Mask(form.table(queries, keys) if as_table else form.part(queries, keys), slots)
        if form is None:
            return Mask((torch.arange(keys.start, keys.stop, device=slots.device) <= slots[..., None])[:, None], slots)
        return Mask(form[:, :, queries, keys], slots)

    def real_tokens(self) -> Tensor | None:
        """(batch or 1, length), False at padding: a token is real if it may attend to itself."""
        if not isinstance(form := self.form, Tensor):
            return None if form is None else form.real_keys[:, form.past :]
        return visible(form[:, 0].gather(-1, self.slots[..., None].expand(form.shape[0], -1, -1)).squeeze(-1))

    def lowest_keys(self) -> Tensor:
        """(batch or 1, length): the first key that each real token sees."""
        if not isinstance(form := self.form, Tensor):
            return torch.zeros_like(self.slots) if form is None else form.lowest
        return visible(form[:, 0]).max(dim=-1).indices

    def document_starts(self, real: Tensor | None) -> Tensor | None:
        """(batch or 1, length): the index of each token's document's first real token. None for one whole document.

        A document starts where no token from there on looks further back. Read off the mask, that is true of whatever
        packed the row, and never parts tokens that attention joins.
        """
        length = self.slots.shape[1]
        if real is None or torch.compiler.is_exporting() or length == 1:
            return None
        opens = _least_from_here(torch.where(real, self.lowest_keys(), self.slots)) >= self.slots
        return (torch.arange(length, device=real.device) * opens).cummax(dim=1).values


def visible(table: Tensor) -> Tensor:
    return table if table.dtype == torch.bool else table > -1e4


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


# The released weights were trained with torch's default for float32.
_QK_NORM_EPS = torch.finfo(torch.float32).eps

Collected = deque[Tensor]
"""What layers append to. Not a list, which Accelerate's hooks would copy on its way in."""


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
