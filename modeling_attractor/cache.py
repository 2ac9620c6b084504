"""The attractor's keys and values during a solve, and the two things that are built on them.

A *solve* iterates the attractor's map from the backbone's output, the *proposal*, to a fixed point, the *equilibrium*.
The map is causal, so a token's equilibrium depends only on the tokens up to it. Once a token is solved, the keys and
values of its last iteration are therefore final, and later tokens can be solved on them. This is used in two ways:

1. Cached decoding. Each attractor layer has one layer in transformers' ordinary cache, however many iterations run.
   `SolveCache` makes the iterations share it, and `check_cache` refuses the kinds of cache that cannot be shared so.
2. Solving in *blocks*, which are ranges of consecutive tokens. Information moves about one token forward in each
   iteration, so n tokens that are solved at once may need n iterations each. Solved block by block, a token needs
   about as many iterations as its block is long.
   `plan_blocks` divides the tokens, and `solve_in_blocks` solves them.

A `Context` holds the rotary positions, the attention masks and the cache of one forward pass. `iterate` is the
solver's loop, and its `Solution` has each token's result and a report on its convergence. A row is *packed* if it
holds several documents.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import cache_utils

from .attention import Context, accepts_dense_masks
from .configuration_common import SLIDING_ATTENTION, DecoderConfig
from .solver import Solution, SolverSettings, iterate, require_converged_prefix

# ---------------------------------------------------------------------------------------------------------------------
# 1. Cached decoding
# ---------------------------------------------------------------------------------------------------------------------

_FULL_CACHE_LAYERS = (cache_utils.DynamicLayer, cache_utils.StaticLayer)
_SLIDING_CACHE_LAYERS = (cache_utils.DynamicSlidingWindowLayer, cache_utils.StaticSlidingWindowLayer)


class SolveCache:
    """Stands in for the model's cache during one solve.

    The first iteration appends the new tokens to the model's cache. Every later iteration overwrites what the first
    one appended, and `commit` leaves the last version there.

    Args:
        config: The model's configuration.
        context: The context of the call. Its cache is the model's, and may be None.

    Attributes:
        layers: The keys and values that the solve sees, by the index of their layer. They include the past tokens.
    """

    def __init__(self, config: DecoderConfig, context: Context) -> None:
        self.config = config
        self.context = context
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}
        self._model_cache = context.cache
        # The call as a whole may need gradients, although its first iteration runs without them.
        self._call_needs_gradients = torch.is_grad_enabled()

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        """Stores one iteration's keys and values for the new tokens, as `Cache.update` does in transformers.

        Args:
            keys: (batch, heads, new tokens, head_dim).
            values: The values, in the same shape.
            layer_idx: The index of the layer.

        Returns:
            The keys and the values of the past tokens and the new ones.
        """
        if layer_idx in self.layers:
            indices = self.context.mask(layer_idx).key_indices.to(keys.device).view(1, 1, -1, 1)
            stored_keys, stored_values = self.layers[layer_idx]
            all_keys = _overwritten(stored_keys, keys, indices)
            all_values = _overwritten(stored_values, values, indices)
            self.layers[layer_idx] = (all_keys, all_values)
        elif self._model_cache is None:
            self.layers[layer_idx] = (keys, values)
        else:
            # What the cache held before, such as a tuned prefix, must keep its graph.
            with torch.set_grad_enabled(self._call_needs_gradients):
                self.layers[layer_idx] = self._model_cache.update(keys, values, layer_idx)
        return self.layers[layer_idx]

    def commit(self, layer_indices: range, proposal: Tensor) -> None:
        """Leaves the keys and values of the last iteration in the model's cache. Only the first call has an effect.

        Args:
            layer_indices: The indices of the attractor's layers.
            proposal: (batch, length, hidden_size). Only its shape, type and device are used.
        """
        if self._model_cache is None:
            return
        for layer_idx in layer_indices:
            if layer_idx not in self.layers:
                # A user's own layer may have no attention. Its layer of the cache must still count the tokens.
                zeros = torch.zeros_like(proposal).unflatten(-1, (-1, self.config.head_dim)).transpose(1, 2)
                self.update(zeros, zeros, layer_idx)
            keys, values = self.layers[layer_idx]
            layer = self._model_cache.layers[layer_idx]
            is_static = isinstance(layer, cache_utils.StaticLayer)
            layer.keys = _fitted_to_layer(keys, layer.keys, is_static)
            layer.values = _fitted_to_layer(values, layer.values, is_static)
        self._model_cache = None


def _overwritten(stored: Tensor, new: Tensor, indices: Tensor) -> Tensor:
    """Returns `stored` with `new` at these token indices. It writes in place, unless a graph may need the old ones."""
    scatter = stored.scatter if torch.is_grad_enabled() else stored.scatter_
    return scatter(2, indices.expand_as(new), new.to(stored.dtype))


def _fitted_to_layer(solved: Tensor, held: Tensor, is_static: bool) -> Tensor:
    """Returns the solved keys or values, at the length of those that a layer of the cache now holds.

    `solved` is what the solve ended with, and `held` is what the layer has from the first iteration. A sliding layer
    holds fewer tokens than the solve saw, or more while it keeps old ones so that new ones can be taken back.
    """
    surplus = held.shape[2] - solved.shape[2]
    if surplus == 0:
        return solved
    if surplus > 0:
        return torch.cat([held[:, :, :surplus], solved], dim=2)
    newest = solved[:, :, -surplus:]
    # A static layer must keep its address, which compiled decoding relies on.
    return held.copy_(newest) if is_static else newest.clone()


def check_cache(cache: Any, config: DecoderConfig, will_solve: bool, first_layer: int = 0) -> None:
    """Refuses a cache with which a solve would go wrong. Call this before any layer has appended the new tokens.

    Args:
        cache: The model's cache.
        config: The model's configuration.
        will_solve: Whether this call runs the attractor. If not, the cache is only marked for a closer check later.
        first_layer: The index in the cache of the first layer that `config` describes.

    Raises:
        ValueError: If the cache is quantized or offloaded, forgets tokens that the model attends to, or holds tokens
            that skipped the attractor.
    """
    if not will_solve:
        cache.may_have_unsolved_tokens = True
        return

    layer_classes = [type(layer) for layer in cache.layers[first_layer:]]
    layer_classes.append(cache.layer_class_to_replicate or cache_utils.DynamicLayer)  # This is for layers yet to come.
    for layer_class, layer_type in zip(layer_classes, config.type_of_layers(), strict=False):
        if layer_class in _SLIDING_CACHE_LAYERS and layer_type != SLIDING_ATTENTION:
            raise ValueError(
                "A sliding cache forgets tokens that this model attends to. Set sliding_window, or use another cache."
            )
    if cache.offloading or not set(layer_classes) <= {*_FULL_CACHE_LAYERS, *_SLIDING_CACHE_LAYERS}:
        raise ValueError(
            "The attractor rewrites its keys and values in place, which a quantized or offloaded cache "
            "does not allow. Use the default cache or cache_implementation='static'."
        )

    # The last layer is the attractor's, so it lags behind the first if some tokens went through the backbone alone.
    num_solved = cache.get_seq_length(first_layer + config.num_hidden_layers - 1)
    num_seen = cache.get_seq_length()
    # A static cache counts on its device, and reading that count makes the host wait. So it is read only if in doubt.
    counts_on_device = isinstance(num_solved, Tensor) or isinstance(num_seen, Tensor)
    if getattr(cache, "may_have_unsolved_tokens", False) or not counts_on_device:
        if int(num_solved) != int(num_seen):
            raise ValueError(
                "This cache holds tokens that skipped the attractor (solver_max_iter=0). "
                "Start a new cache, or go on with solver_max_iter=0."
            )
        cache.may_have_unsolved_tokens = False


# ---------------------------------------------------------------------------------------------------------------------
# 2. Solving in blocks
# ---------------------------------------------------------------------------------------------------------------------


class TokenBlock(NamedTuple):
    """A block is a set of tokens, from all rows of the batch, that are solved together.

    Each document is cut into pieces of `block_size` tokens, counted from its own first token. A *column* is an index
    along the batch's length. Block n takes the pieces that begin in the columns from n · `block_size` to just before
    (n + 1) · `block_size`. So with padding or packing, neighbouring blocks can overlap in columns.

    Args:
        columns: The columns of the batch that hold all of the block's tokens.
        is_member: (batch or 1, columns). It is False at padding, and at tokens of the blocks before and after.
        document_starts: (batch or 1, columns). Where each token's document starts, counted from the first column.
        keys: For each type of layer, the range of keys that the block's tokens attend to.
    """

    columns: slice
    is_member: Tensor
    document_starts: Tensor | None
    keys: dict[str, slice]


def plan_blocks(
    block_size: int, context: Context, is_token: Tensor | None, document_starts: Tensor | None
) -> list[TokenBlock]:
    """Divides the tokens of a call into blocks, such that neither padding nor packing moves the cuts in a document.

    Args:
        block_size: How many tokens of a document are solved together.
        context: The context of the call, which has the attention masks.
        is_token: (batch or 1, length). It is False at padding. None means no padding.
        document_starts: (batch or 1, length). The column of each token's document's first token. None means column 0.

    Returns:
        The blocks that have any tokens, in the order in which to solve them.
    """
    length = context.cos.shape[1]
    num_blocks = (length + block_size - 1) // block_size
    first_keys = {layer_type: mask.first_visible_keys() for layer_type, mask in context.masks.items()}
    num_rows = max(len(keys) for keys in first_keys.values())
    columns = torch.arange(length, device=context.cos.device).expand(num_rows, -1)

    # A token belongs to the block in whose columns its piece of `block_size` tokens begins. See `TokenBlock`.
    index_in_document = columns - (0 if document_starts is None else document_starts)
    block_of_token = (columns - index_in_document % block_size) // block_size
    if is_token is not None:
        block_of_token = block_of_token.masked_fill(~is_token, num_blocks)  # Padding goes to a block that is dropped.

    per_block = partial(_reduce_per_block, block_of_token, num_blocks)
    key_starts = {layer_type: per_block(keys, "amin") for layer_type, keys in first_keys.items()}
    key_ends = {layer_type: per_block(mask.key_indices + 1, "amax") for layer_type, mask in context.masks.items()}

    blocks = []
    for index, column_end in enumerate(per_block(columns + 1, "amax")):
        if column_end == 0:  # The block has no tokens.
            continue
        span = slice(index * block_size, column_end)
        starts = None if document_starts is None else (document_starts[:, span] - span.start).clamp_min(0)
        keys = {name: slice(key_starts[name][index], key_ends[name][index]) for name in context.masks}
        blocks.append(TokenBlock(span, block_of_token[:, span] == index, starts, keys))
    return blocks


def _reduce_per_block(block_of_token: Tensor, num_blocks: int, values: Tensor, reduction: str) -> list[int]:
    """Returns the "amin" or the "amax" of the tokens' values in each block, and 0 for a block without tokens.

    `block_of_token` is (batch or 1, length), with `num_blocks` at padding, which is left out. `values` broadcasts to
    that shape. `plan_blocks` finds the ends of each block's columns and keys with this.
    """
    values = values.int().expand_as(block_of_token).flatten()  # Older MPS has no amin or amax for 64 bits.
    zeros = values.new_zeros(num_blocks + 1)
    reduced = zeros.scatter_reduce(0, block_of_token.flatten(), values, reduction, include_self=False)
    return reduced[:num_blocks].tolist()


def solve_in_blocks(
    apply_map: Callable[..., Tensor],
    start: Tensor,
    settings: SolverSettings,
    blocks: list[TokenBlock],
    proposal: Tensor,
    solve_cache: SolveCache,
    options: dict[str, Any],
) -> Solution:
    """Solves one block after another, each on the finished keys and values of the blocks before it.

    Args:
        apply_map: The attractor's map, which takes a point, `proposal` and `context`.
        start: (batch, length, hidden_size). The first point.
        settings: The settings of the solver. Each block may use all of `max_iter`.
        blocks: The result of `plan_blocks`.
        proposal: The proposal, in the shape of `start`.
        solve_cache: The store for the keys and values. It also has the context of the whole call.
        options: The keyword arguments that `iterate` would get for the whole input.

    Returns:
        The solution for the whole input. Each token has the result of its own block, and padding keeps its start.
    """
    block_solutions = []
    for block in blocks:
        block_context = _block_context(block, solve_cache, start.shape[1])
        fn = partial(apply_map, proposal=proposal[:, block.columns], context=block_context)
        block_options: dict[str, Any] = options | {
            "is_token": block.is_member,
            "document_starts": block.document_starts,
        }
        block_solutions.append(iterate(fn, start[:, block.columns], settings, **block_options))

    joiner = _BlockJoiner(blocks, start)
    solution = joiner.join_solutions(block_solutions)
    # If a block ran out of iterations, every later block was solved on a past that had not converged.
    converged = require_converged_prefix(solution.converged, solution.residual, options["document_starts"])
    converged = converged | ~joiner.is_token
    return solution._replace(converged=converged, at_floor=solution.at_floor & converged)


def _block_context(block: TokenBlock, solve_cache: SolveCache, length: int) -> Context:
    """Cuts the context of the whole call down to one block's tokens and the keys that they see."""
    full_context = solve_cache.context
    as_table = accepts_dense_masks(solve_cache.config)
    masks = {
        layer_type: mask.part(block.columns, block.keys[layer_type], as_table)
        for layer_type, mask in full_context.masks.items()
    }
    cos = full_context.cos[:, block.columns]
    sin = full_context.sin[:, block.columns]
    return Context(cos, sin, full_context.layer_types, masks, _BlockCache(solve_cache, block, length))


class _BlockCache(NamedTuple):
    """Acts as the cache while one block of a call with `length` tokens is solved."""

    solve_cache: SolveCache
    block: TokenBlock
    length: int

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        """Stores the keys and values of the block's members, and returns all those that the block attends to."""
        layers = self.solve_cache.layers
        if layer_idx not in layers:
            # The very first iteration makes room for the tokens of all blocks.
            empty_keys = keys.new_zeros(*keys.shape[:2], self.length, keys.shape[3])
            empty_values = values.new_zeros(*values.shape[:2], self.length, values.shape[3])
            self.solve_cache.update(empty_keys, empty_values, layer_idx)
        stored_keys, stored_values = map(_copy_if_differentiated, layers[layer_idx])
        layers[layer_idx] = (stored_keys, stored_values)

        visible = self.block.keys[self.solve_cache.context.layer_types[layer_idx]]
        # The block's columns are the last of the keys that it sees. Writing a slice is far cheaper than a scatter.
        columns = slice(visible.stop - keys.shape[2], visible.stop)
        is_member = self.block.is_member.to(keys.device)[:, None, :, None]
        for stored, new in ((stored_keys, keys), (stored_values, values)):
            stored[:, :, columns] = torch.where(is_member, new.to(stored.dtype), stored[:, :, columns])

        # Through views, a graph would keep the whole buffers of every iteration alive.
        visible_keys = _copy_if_differentiated(stored_keys[:, :, visible])
        visible_values = _copy_if_differentiated(stored_values[:, :, visible])
        return visible_keys, visible_values


def _copy_if_differentiated(tensor: Tensor) -> Tensor:
    """Returns a copy while autograd records, and otherwise the tensor itself.

    The stored keys and values are overwritten in place, which must not change a tensor that the backward pass needs.
    """
    return tensor.clone() if torch.is_grad_enabled() else tensor


class _BlockJoiner:
    """Puts the results of all blocks back together, in the shape of the whole input `start`.

    Attributes:
        is_token: (batch, length). Whether a position is in any block. It is False at padding.
    """

    def __init__(self, blocks: list[TokenBlock], start: Tensor) -> None:
        self._start = start
        device = start.device
        self._rows = torch.arange(len(start), device=device)[:, None]

        # The blocks' results are laid end to end. These say which column each entry is from, and whether it counts.
        columns = torch.cat([torch.arange(block.columns.start, block.columns.stop) for block in blocks]).to(device)
        is_member = torch.cat([block.is_member for block in blocks], dim=1).expand(len(start), -1)
        entries = torch.where(is_member, torch.arange(len(columns), device=device), -1).int()

        # This gives each token the index of its entry, and padding -1.
        no_entries = torch.full(start.shape[:2], -1, dtype=torch.int32, device=device)
        self._entry_of_token = no_entries.scatter_reduce(1, columns.expand_as(entries), entries, "amax").long()
        self.is_token = self._entry_of_token >= 0

    def join_solutions(self, solutions: list[Solution]) -> Solution:
        """Returns one solution for the whole input, from a solution for each block."""
        # These are the fields of `Solution` to join, each with the value that it has at padding.
        at_padding: dict[str, Tensor | float] = {
            "value": self._start,
            "point": self._start,
            "iterations": 0,
            "residual": 0.0,
            "converged": True,
            "at_floor": False,
        }
        # The truncated gradient asks for this point, from which each token's last few iterations began.
        if solutions[0].earlier_point is not None:
            at_padding["earlier_point"] = self._start
        fields: dict[str, Any] = {}
        for name, padding in at_padding.items():
            fields[name] = self._join([getattr(solution, name) for solution in solutions], padding)
        if solutions[0].iterates is not None:
            iterates = [solution.iterates for solution in solutions]
            residuals = [solution.iterate_residuals for solution in solutions]
            fields["iterates"] = self._join_traces(iterates, padding=self._start.detach())
            fields["iterate_residuals"] = self._join_traces(residuals, padding=0.0)
        return Solution(**fields)

    def _join(self, pieces: list[Tensor], padding: Tensor | float) -> Tensor:
        """Joins one (batch, columns) or (batch, columns, width) tensor from each block, and fills in the padding."""
        joined = torch.cat(pieces, dim=1)[self._rows, self._entry_of_token]
        is_token = self.is_token if joined.ndim == 2 else self.is_token[..., None]
        return torch.where(is_token, joined, padding)

    def _join_traces(self, traces: list[Any], padding: Tensor | float) -> Tensor:
        """Joins one trace from each block, iteration by iteration. A block that ended sooner repeats its last entry.

        A *trace* holds a block's iterates, or their residuals, with the iteration as its first dimension.
        """
        joined = []
        for iteration in range(max(len(trace) for trace in traces)):
            pieces = [trace[min(iteration, len(trace) - 1)] for trace in traces]
            joined.append(self._join(pieces, padding))
        return torch.stack(joined)
