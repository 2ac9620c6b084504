"""Causal self-attention, and the `Context` that tells a layer where its tokens are and what they may see.

The model's *backbone* is a Transformer that runs once. Its *attractor* is a few layers that a *solver* applies again
and again, until their output stops changing. Each application is an *iteration*, and all of them share one context. The
*baselines* are the models without an attractor that it is compared with. A row of a batch is *packed* if it holds
several documents, which must not attend to each other.

The file reads from the layer downwards:

1. `Context` is built once for each forward pass. It holds the rotary positions, the masks and the cache.
2. `AttractorAttention` is the attention of every layer, in the backbone, the attractor and the baselines.
3. `attend` hands queries, keys and values to the kernel that `attn_implementation` names.
4. `Mask` says which keys each token sees. The solver also reads from it where the padding and the documents are.
   `Band` is the form of a mask that needs no entry for each pair of tokens.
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

from .configuration_common import FULL_ATTENTION, SLIDING_ATTENTION, DecoderConfig
from .layers import Normalizer, Scale, at_least_float32, project

# With a sliding window over a long input, attention takes this many queries at a time.
QUERY_CHUNK_SIZE = 128
# A distance bias is a learned term in a head's score, for how far back the key is. The stored biases are multiplied by
# this, so that they reach useful sizes at the learning rate of the other weights.
BIAS_SCALE = 10.0
# The epsilon of the norm on queries and keys. The paper's weights were trained with torch's default for float32.
QK_NORM_EPS = torch.finfo(torch.float32).eps
# In a mask of terms that are added to the scores, a term below this hides its key.
_HIDDEN_BELOW = -1e4

# Layers append their outputs to one of these. It is not a list, because Accelerate's hooks copy lists on the way in.
Collector = deque[Tensor]

# ---------------------------------------------------------------------------------------------------------------------
# 1. The context
# ---------------------------------------------------------------------------------------------------------------------


class Context(NamedTuple):
    """A context holds all that a layer needs besides its input.

    Args:
        cos: (batch or 1, length, 1, head_dim). The cosines of the rotary positions.
        sin: The sines, in the same shape.
        layer_types: For each layer, "full_attention" or "sliding_attention".
        masks: The mask for each type of layer.
        cache: The key-value cache, or None. Attention needs only its method `update(keys, values, layer_idx)`.
        attentions: Where layers put their attention weights, if the caller wants those.
        memo: While one token is decoded, each layer may keep here what is the same in all iterations, with itself as
            the key. It is None at all other times.
    """

    cos: Tensor
    sin: Tensor
    layer_types: list[str]
    masks: dict[str, "Mask"]
    cache: Any = None
    attentions: Collector | None = None
    memo: dict[nn.Module, Any] | None = None

    @classmethod
    def build(
        cls, config: DecoderConfig, hidden: Tensor, attention_mask: Any, position_ids: Tensor | None, cache: Any
    ) -> "Context":
        """Builds the context of one forward pass. Call this before any layer has appended to the cache.

        Args:
            config: The model's configuration.
            hidden: (batch, length, width). The input, of which only the shape, the type and the device are used.
            attention_mask: None, a 2-D padding mask, a 4-D mask, or a dict with a mask for each type of layer.
            position_ids: (batch or 1, length), or None to count on from the tokens in the cache.
            cache: The key-value cache, or None.

        Returns:
            The context.

        Raises:
            ValueError: If the model's attention kernel cannot take this mask or this cache.
        """
        length = hidden.shape[1]
        num_past = 0 if cache is None else cache.get_seq_length()
        token_indices = torch.arange(length, device=hidden.device)[None] + num_past

        layer_types = config.type_of_layers()
        masks = {}
        for layer_type in dict.fromkeys(layer_types):  # This takes each type once, in order.
            layer_idx = layer_types.index(layer_type)
            user_mask = attention_mask[layer_type] if isinstance(attention_mask, dict) else attention_mask
            window = config.sliding_window if layer_type == SLIDING_ATTENTION else None
            # A sliding cache has forgotten the oldest tokens, so its keys start later than the sequence does.
            num_forgotten = 0 if cache is None else cache.get_mask_sizes(length, layer_idx)[1]
            form = _build_mask_form(config, window, layer_idx, hidden, user_mask, position_ids, cache)
            masks[layer_type] = Mask(form, token_indices - num_forgotten if num_forgotten else token_indices)

        cos, sin = rotary_table(config, token_indices if position_ids is None else position_ids, hidden.dtype)
        return cls(cos, sin, layer_types, masks, cache)

    def mask(self, layer_idx: int) -> "Mask":
        """Looks up the mask of a layer.

        Args:
            layer_idx: The layer's index among all layers of the model.

        Returns:
            The mask for that type of layer.
        """
        return self.masks[self.layer_types[layer_idx]]

    def documents(self) -> "Documents":
        """Returns where the padding and the packed documents are, according to the mask that sees furthest back."""
        mask = self.masks[FULL_ATTENTION if FULL_ATTENTION in self.masks else SLIDING_ATTENTION]
        is_token = mask.is_token()
        return Documents(is_token, mask.document_starts(is_token))


class Documents(NamedTuple):
    """This says how the rows of a batch are divided into documents and padding.

    Args:
        is_token: (batch or 1, length). It is False at padding. None means that there is no padding.
        starts: (batch or 1, length). For each token, the index of its document's first token. None means that each row
            is one document.
    """

    is_token: Tensor | None
    starts: Tensor | None


def rotary_table(config: PreTrainedConfig, position_ids: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Computes the cosines and sines of rotary position embeddings.

    Args:
        config: A configuration with `head_dim` and `rope_theta`.
        position_ids: (batch or 1, length).
        dtype: The type of the hidden states. The result is float64 if this is, and otherwise float32.

    Returns:
        The cosines and the sines, each (batch or 1, length, 1, head_dim). The first half of the sines is negated,
        which saves `rotate` an operation.
    """
    dtype = dtype if dtype == torch.float64 else torch.float32
    head_dim = config.head_dim
    channels = torch.arange(0, head_dim, 2, dtype=dtype, device=position_ids.device)
    frequencies = config.rope_theta ** (channels / -head_dim)
    angles = position_ids[:, :, None, None] * torch.cat([-frequencies, frequencies])
    return angles.cos(), angles.sin()


def rotate(heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Applies rotary positions. Channel i is paired with channel i + head_dim / 2, as in transformers' own models.

    Args:
        heads: (batch, length, heads, head_dim). Queries or keys.
        cos: The cosines from `rotary_table`.
        sin: The sines from `rotary_table`.

    Returns:
        The rotated heads, in the same shape.
    """
    return torch.addcmul(heads * cos, heads.roll(heads.shape[-1] // 2, dims=-1), sin)


# ---------------------------------------------------------------------------------------------------------------------
# 2. The attention layer
# ---------------------------------------------------------------------------------------------------------------------


class AttractorAttention(nn.Module):
    """This is causal self-attention with rotary positions, and with an RMS norm on the queries and keys.

    An attractor layer of your own (see `register_block`) should mix tokens only through this module, which knows about
    padding, packed documents and the cache.

    Args:
        config: The model's configuration.
        layer_idx: The layer's index among all layers of the model, which is also its index in the cache.
    """

    is_causal = True  # transformers' attention kernels read this.

    def __init__(self, config: DecoderConfig, layer_idx: int) -> None:
        super().__init__()
        self.config = config
        self.layer_idx = layer_idx
        self.head_dim = config.head_dim
        self.uses_rope = config.uses_rope(layer_idx)
        self._normalize = Normalizer(self.head_dim, QK_NORM_EPS)
        self.q_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.k_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.v_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.o_proj = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        # The configuration of a baseline has neither of these two fields.
        self.q_norm = Scale(self.head_dim) if getattr(config, "q_norm_weight", False) else None
        num_distances = getattr(config, "distance_biases", 0)
        self.distance_bias = nn.Embedding(num_distances, config.num_attention_heads) if num_distances else None

    def forward(self, hidden: Tensor, context: Context, added_values: Tensor | None = None) -> Tensor:
        """Attends from each token to the tokens up to it, and stores the new keys and values in any cache.

        Args:
            hidden: (batch, length, hidden_size). The normalized input.
            context: The context that the layer was given.
            added_values: A term for the values, in the shape of `hidden`. The baselines' value embeddings use it.

        Returns:
            (batch, length, hidden_size). The attention's output, without the residual connection.
        """
        if torch.is_autocast_enabled(hidden.device.type) and hidden.dtype == torch.float32:
            # Autocast would cast the input for each projection, and keep three copies for the backward pass.
            hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))

        query = project(self.q_proj, hidden)
        key = project(self.k_proj, hidden)
        if context.cache is not None and hidden.shape[1] == 1 and self.q_norm is None:
            # For a decoded token, joining the two costs less than the kernel launches that it saves.
            query, key = self._rotate_and_normalize(torch.cat([query, key], dim=-1), context).chunk(2, dim=1)
        else:
            query = self._rotate_and_normalize(query, context, self.q_norm)
            key = self._rotate_and_normalize(key, context)

        value = project(self.v_proj, hidden)
        if added_values is not None:
            value = value + added_values.to(value.dtype)
        value = torch.unflatten(value, -1, (-1, self.head_dim)).transpose(1, 2)
        if context.cache is not None:
            key, value = context.cache.update(key, value, self.layer_idx)

        form = context.mask(self.layer_idx).form
        output, weights = attend(self, query, key, value, form, needs_weights=context.attentions is not None)
        if context.attentions is not None:
            context.attentions.append(weights)
        return project(self.o_proj, output.flatten(2))

    def _rotate_and_normalize(self, projected: Tensor, context: Context, scale: nn.Module | None = None) -> Tensor:
        """Turns projected queries or keys into (batch, heads, length, head_dim), with their positions and norm.

        `projected` is (batch, length, heads · head_dim), and the result has its type. `scale` is the learned factor for
        each channel of the queries, if the model has one.
        """
        heads = torch.unflatten(projected, -1, (-1, self.head_dim))
        if scale is None:
            # The rotation and the norm commute. In this order, the norm also casts the result back.
            heads = self._normalize(self._rotate(heads, context), None, projected.dtype)
        else:
            # A learned scale must come before the rotation, or a score would depend on more than the distance.
            heads = scale(self._normalize(at_least_float32(heads), None, projected.dtype))
            heads = self._rotate(heads, context).to(projected.dtype)
        return heads.transpose(1, 2)

    def _rotate(self, heads: Tensor, context: Context) -> Tensor:
        """Applies rotary positions if this layer has them. Either way, the result is float32 or wider."""
        return rotate(heads, context.cos, context.sin) if self.uses_rope else at_least_float32(heads)


# ---------------------------------------------------------------------------------------------------------------------
# 3. The kernels
# ---------------------------------------------------------------------------------------------------------------------


def accepts_dense_masks(config: PreTrainedConfig) -> bool:
    """Returns whether the configuration's attention kernel takes a 4-D mask. Flex and flash attention get a `Band`.

    Args:
        config: The model's configuration, whose `attn_implementation` names the kernel.
    """
    kernel_name = config._attn_implementation or ""
    return kernel_name != "flex_attention" and "flash" not in kernel_name


def attend(
    module: AttractorAttention,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    form: "Tensor | Band | None",
    needs_weights: bool,
) -> tuple[Tensor, Any]:
    """Runs the attention kernel that the configuration names, with the mask in the form that this kernel takes.

    Args:
        module: The attention layer.
        query: (batch, heads, length, head_dim).
        key: (batch, heads, keys, head_dim).
        value: The values, in the shape of `key`.
        form: The `form` of the layer's `Mask`.
        needs_weights: Whether the caller wants the attention weights, so that the queries cannot be taken in chunks.

    Returns:
        The output as (batch, length, heads, head_dim), and the attention weights if the kernel returns them.
    """
    kernel_name = module.config._attn_implementation
    kernel = ALL_ATTENTION_FUNCTIONS.get_interface(kernel_name, _eager_attention)
    if module.distance_bias is not None:
        kernel = partial(_attention_with_distance_bias, kernel)
    scaling = query.shape[-1] ** -0.5

    if not isinstance(form, Band):
        return kernel(module, query, key, value, form, scaling=scaling)
    if kernel_name == "flex_attention":
        return kernel(module, query, key, value, form.flex_mask, scaling=scaling)
    if not accepts_dense_masks(module.config):
        return kernel(module, query, key, value, form.flash_mask, scaling=scaling, **form.flash_arguments())
    if needs_weights:
        dense_mask = form.to_dense(slice(0, query.shape[2]), slice(0, key.shape[2]))
        return kernel(module, query, key, value, dense_mask, scaling=scaling)

    # With sdpa or eager attention, each chunk of queries gets a small dense mask over just the keys in its window.
    outputs = []
    for queries, keys in form.chunks():
        chunk = (query[:, :, queries], key[:, :, keys], value[:, :, keys], form.to_dense(queries, keys))
        outputs.append(kernel(module, *chunk, scaling=scaling)[0])
    return torch.cat(outputs, dim=1), None


def _eager_attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scaling: float
) -> tuple[Tensor, Tensor]:
    """Computes attention in plain operations, and returns its output and its weights."""
    scores = (query @ key.mT).to(torch.promote_types(query.dtype, torch.float32)) * scaling
    if mask is not None and mask.dtype == torch.bool:
        scores = scores.masked_fill(~mask, torch.finfo(scores.dtype).min)
    elif mask is not None:
        scores = scores + mask
    weights = scores.softmax(dim=-1).to(value.dtype)
    return (weights @ value).transpose(1, 2), weights


def _attention_with_distance_bias(
    kernel: Any, module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scaling: float
) -> tuple[Tensor, Any]:
    """Calls `kernel` with a mask that adds each head's learned bias for the distance between query and key.

    The arguments after `kernel` are the kernel's own. `mask` is dense, or None for plain causal attention. Keys that
    are further back than the table of biases reaches share its last entry.
    """
    if mask is None:
        mask = query.new_ones(1, 1, query.shape[2], key.shape[2], dtype=torch.bool)
        if query.shape[2] > 1:
            mask = mask.tril()
    is_same_for_all_rows = mask.stride(0) == 0
    is_visible = _is_visible(mask[:1] if is_same_for_all_rows else mask)

    bias_table = BIAS_SCALE * module.distance_bias.weight.T  # (heads, distances)
    # A key's distance is the number of later keys that the query sees. That holds with any padding, packing and cache.
    distances = is_visible.sum(-1, keepdim=True) - is_visible.cumsum(-1)
    distances = distances.clamp_max(bias_table.shape[1] - 1)[:, 0]
    biases = bias_table[:, distances].transpose(0, 1).to(query.dtype)
    biases = biases.masked_fill(~is_visible, torch.finfo(query.dtype).min)
    return kernel(module, query, key, value, biases, scaling=scaling)


# ---------------------------------------------------------------------------------------------------------------------
# 4. The masks
# ---------------------------------------------------------------------------------------------------------------------


class Mask(NamedTuple):
    """A mask says which keys the tokens of a call see, in one type of layer.

    Args:
        form: None for plain causal attention, a `Band`, or a dense mask of the shape (batch or 1, 1, length, keys).
            A dense mask holds booleans, or terms that are added to the scores.
        key_indices: (1, length). The index of each of the call's tokens among the keys, which include cached tokens.
    """

    form: "Tensor | Band | None"
    key_indices: Tensor

    def part(self, queries: slice, keys: slice, as_table: bool) -> "Mask":
        """Cuts the mask down to a range of queries and a range of keys.

        A long input can be solved a few tokens at a time, and each such range of tokens needs its own mask.

        Args:
            queries: The tokens of the call to keep.
            keys: The keys to keep.
            as_table: Whether to turn a band into a dense mask, which has an entry for each pair of tokens.

        Returns:
            The smaller mask. Its `key_indices` still count from the first of all keys.
        """
        key_indices = self.key_indices[:, queries]
        if isinstance(self.form, Band):
            band = self.form
            return Mask(band.to_dense(queries, keys) if as_table else band.part(queries, keys), key_indices)
        if self.form is None:
            is_visible = torch.arange(keys.start, keys.stop, device=key_indices.device) <= key_indices[..., None]
            return Mask(is_visible[:, None], key_indices)
        return Mask(self.form[:, :, queries, keys], key_indices)

    def is_token(self) -> Tensor | None:
        """Returns a (batch or 1, length) tensor that is False at padding, or None for plain causal attention."""
        if self.form is None:
            return None
        if isinstance(self.form, Band):
            return self.form.key_is_token[:, self.form.num_past :]
        # Padding is what may not attend to itself.
        diagonal_indices = self.key_indices[..., None].expand(self.form.shape[0], -1, -1)
        return _is_visible(self.form[:, 0].gather(-1, diagonal_indices).squeeze(-1))

    def first_visible_keys(self) -> Tensor:
        """Returns the index of the first key that each token sees, as (batch or 1, length)."""
        if self.form is None:
            return torch.zeros_like(self.key_indices)
        if isinstance(self.form, Band):
            return self.form.first_keys
        return _is_visible(self.form[:, 0]).max(dim=-1).indices

    def document_starts(self, is_token: Tensor | None) -> Tensor | None:
        """Finds the documents that are packed into each row.

        A document starts where no token from there on looks further back. Reading that off the mask works however the
        row was packed, and never separates tokens that attention joins.

        Args:
            is_token: The result of `is_token`.

        Returns:
            (batch or 1, length). For each token, the index in this call of its document's first token. None means
            that each row is one document.
        """
        length = self.key_indices.shape[1]
        if is_token is None or torch.compiler.is_exporting() or length == 1:
            return None
        first_keys = torch.where(is_token, self.first_visible_keys(), self.key_indices)
        starts_document = _suffix_minimum(first_keys) >= self.key_indices
        return (torch.arange(length, device=is_token.device) * starts_document).cummax(dim=1).values


@dataclass(frozen=True)
class Band:
    """A band is a causal mask in which each query sees one run of keys, from `first_keys` up to itself.

    It makes a sliding window cost time and memory in proportion to the length, and not to its square. With a window as
    long as the keys, it also describes every mask that flash attention has. The queries are the last of the keys.

    Args:
        window: The most keys that a query sees.
        first_keys: (batch, length). The index of the first key that each query sees.
        key_is_token: (batch, keys). It is False at padding, which no query sees.
        may_have_padding: Whether `key_is_token` can be False anywhere. This is known without reading the device.
        document_ids: (batch, keys). The number of each key's document in its row, or None if rows are not packed.
    """

    window: int
    first_keys: Tensor
    key_is_token: Tensor
    may_have_padding: bool
    document_ids: Tensor | None

    @classmethod
    def build(
        cls, window: int, length: int, key_is_token: Tensor, may_have_padding: bool, position_ids: Tensor | None
    ) -> "Band":
        """Builds the band for a sliding window.

        Args:
            window: The most keys that a query sees.
            length: The number of queries.
            key_is_token: (batch, keys). It is False at padding.
            may_have_padding: Whether `key_is_token` can be False anywhere.
            position_ids: (batch or 1, length). Where these restart, a new document begins. None means no packing.

        Returns:
            The band.
        """
        batch_size, num_keys = key_is_token.shape
        key_indices = torch.arange(num_keys, device=key_is_token.device).expand(batch_size, -1)
        first_keys = (key_indices[:, -length:] - window + 1).clamp_min(0)

        document_ids = None
        if position_ids is not None:
            document_ids = find_packed_sequence_indices(position_ids.expand(batch_size, -1))
        if document_ids is not None:
            # The ids rise along a row, so the first place of each id is the start of its document.
            document_starts = torch.searchsorted(document_ids, document_ids)
            first_keys = torch.maximum(first_keys, document_starts)

        # A run that would begin in padding begins at the next token.
        next_token = _suffix_minimum(key_indices.masked_fill(~key_is_token, num_keys))
        return cls(window, next_token.gather(1, first_keys), key_is_token, may_have_padding, document_ids)

    @property
    def num_past(self) -> int:
        """This is the number of keys that come before the first query."""
        return self.key_is_token.shape[1] - self.first_keys.shape[1]

    def __len__(self) -> int:
        """Returns the number of rows, as a dense mask does."""
        return len(self.first_keys)

    def __getitem__(self, rows: Tensor) -> "Band":
        """Returns the band of some rows, as a dense mask does."""
        return self._derive(self.first_keys[rows], lambda per_key: per_key[rows])

    def to(self, device: torch.device, non_blocking: bool = False) -> "Band":
        """Moves the band to a device. Accelerate calls this to move a layer's inputs.

        Args:
            device: The device.
            non_blocking: Accelerate passes this, and it is ignored.

        Returns:
            The band on that device.
        """
        first_keys = self.first_keys.to(device)
        if first_keys is self.first_keys:
            return self  # This keeps the cached properties.
        return self._derive(first_keys, lambda per_key: per_key.to(device))

    def part(self, queries: slice, keys: slice) -> "Band":
        """Cuts the band down to a range of queries and a range of keys.

        Args:
            queries: The queries to keep.
            keys: The keys to keep. The last of them must be the token of the last query.

        Returns:
            The smaller band, whose indices count from the first key that is kept.
        """
        first_keys = (self.first_keys[:, queries] - keys.start).clamp_min(0)
        return self._derive(first_keys, lambda per_key: per_key[:, keys])

    def to_dense(self, queries: slice, keys: slice) -> Tensor:
        """Writes out a part of the band as a dense mask.

        Args:
            queries: The range of queries.
            keys: The range of keys.

        Returns:
            (batch, 1, queries, keys). It is True where the query sees the key.
        """
        device = self.first_keys.device
        key_indices = torch.arange(keys.start, keys.stop, device=device)
        last_keys = torch.arange(queries.start, queries.stop, device=device)[:, None] + self.num_past
        is_in_run = (key_indices >= self.first_keys[:, queries, None]) & (key_indices <= last_keys)
        return (is_in_run & self.key_is_token[:, None, keys])[:, None]

    def chunks(self) -> Iterator[tuple[slice, slice]]:
        """Yields ranges of at most `QUERY_CHUNK_SIZE` queries, each with the range of keys that it may see."""
        length = self.first_keys.shape[1]
        for start in range(0, length, QUERY_CHUNK_SIZE):
            end = min(start + QUERY_CHUNK_SIZE, length)
            first_key = max(0, self.num_past + start - self.window + 1)
            yield slice(start, end), slice(first_key, self.num_past + end)

    @cached_property
    def flex_mask(self) -> BlockMask:
        """This is the band in the form that flex attention takes."""
        first_keys = self.first_keys.contiguous()
        key_is_token = self.key_is_token.contiguous()
        num_past = self.num_past

        def is_visible(row: Tensor, _head: Tensor, query: Tensor, key: Tensor) -> Tensor:
            return (key >= first_keys[row, query]) & (key <= query + num_past) & key_is_token[row, key]

        num_queries = first_keys.shape[1]
        num_keys = key_is_token.shape[1]
        return create_block_mask(is_visible, len(self), None, num_queries, num_keys, device=first_keys.device)

    @cached_property
    def flash_mask(self) -> Tensor | None:
        """This is the padding mask that flash attention takes, or None if there is no padding."""
        # Given a mask, flash attention unpads in every layer and iteration. So one read from the device pays.
        has_padding = self.may_have_padding and not self.key_is_token.all()
        return self.key_is_token if has_padding else None

    def flash_arguments(self) -> dict[str, Any]:
        """Describes the window and the packed documents to flash attention.

        Returns:
            Keyword arguments for transformers' flash attention function.

        Raises:
            ValueError: If packed documents are solved a few tokens at a time (`solver_block_size`), which flash
                attention cannot express.
        """
        num_keys = self.key_is_token.shape[1]
        arguments: dict[str, Any] = {"sliding_window": self.window if self.window < num_keys else None}
        if self.document_ids is None:
            return arguments
        if self.num_past:
            raise ValueError("Flash attention cannot solve packed documents in blocks. Pass solver_block_size=0.")
        return arguments | {
            "cu_seq_lens_q": self._document_boundaries,
            "cu_seq_lens_k": self._document_boundaries,
            "max_length_q": num_keys,
            "max_length_k": num_keys,
        }

    @cached_property
    def _document_boundaries(self) -> Tensor:
        """These are the indices at which documents start, and the total length, with all rows laid end to end."""
        assert self.document_ids is not None
        starts_document = F.pad(self.document_ids.diff(dim=1), (1, 0), value=1)
        return F.pad(starts_document.flatten(), (0, 1), value=1).nonzero()[:, 0].int()

    def _derive(self, first_keys: Tensor, transform: Callable[[Tensor], Tensor]) -> "Band":
        """Returns a band with these first keys, and with `transform` applied to each (batch, keys) tensor."""
        document_ids = None if self.document_ids is None else transform(self.document_ids)
        return Band(self.window, first_keys, transform(self.key_is_token), self.may_have_padding, document_ids)


def _build_mask_form(
    config: PreTrainedConfig,
    window: int | None,
    layer_idx: int,
    hidden: Tensor,
    attention_mask: Any,
    position_ids: Tensor | None,
    cache: Any,
) -> Tensor | Band | None:
    """Builds the `Mask.form` of one type of layer: a `Band`, or else the mask that transformers would build.

    Flex and flash attention always get a band. The other kernels get one only for a sliding window over a long input,
    where it is cheaper. `window` is None for full attention, and `layer_idx` is any layer of this type. The other
    arguments are those of `Context.build`.
    """
    batch_size, length = hidden.shape[:2]
    is_padding_mask = isinstance(attention_mask, Tensor) and attention_mask.ndim == 2
    has_custom_mask = attention_mask is not None and not is_padding_mask
    has_static_cache = cache is not None and cache.is_compileable
    needs_dense_mask = has_custom_mask or has_static_cache or torch.compiler.is_exporting()

    if accepts_dense_masks(config):
        if window is None or needs_dense_mask or length <= window + QUERY_CHUNK_SIZE:
            create_mask = create_causal_mask if window is None else create_sliding_window_causal_mask
            return create_mask(config, hidden, attention_mask, cache, position_ids, layer_idx=layer_idx)
    elif needs_dense_mask or getattr(config, "distance_biases", 0):
        raise ValueError(
            f"In this model, {config._attn_implementation} takes no static cache, 4-D mask or distance_biases, and "
            "cannot be exported. Load the model with attn_implementation='sdpa'."
        )

    num_keys, num_forgotten = (length, 0) if cache is None else cache.get_mask_sizes(length, layer_idx)
    if attention_mask is None:
        key_is_token = torch.ones(batch_size, num_keys, dtype=torch.bool, device=hidden.device)
    else:
        key_is_token = attention_mask[:, num_forgotten:].to(hidden.device, torch.bool)
        key_is_token = F.pad(key_is_token, (0, num_keys - key_is_token.shape[1]))
    # As in transformers, positions mark packed documents only where there is no mask and no cache.
    may_be_packed = attention_mask is None and cache is None
    packed_positions = position_ids if may_be_packed else None
    return Band.build(window or num_keys, length, key_is_token, attention_mask is not None, packed_positions)


def _is_visible(dense_mask: Tensor) -> Tensor:
    """Returns a dense mask as booleans, also if it holds terms that are added to the scores."""
    return dense_mask if dense_mask.dtype == torch.bool else dense_mask > _HIDDEN_BELOW


def _suffix_minimum(values: Tensor) -> Tensor:
    """Returns, for each column of a (batch, length) tensor, the minimum over that column and all later ones."""
    return values.flip(1).cummin(dim=1).values.flip(1)
