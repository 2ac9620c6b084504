"""Runs the language models under transformers' continuous batching.

transformers' engine schedules the requests and keeps their keys and values in a paged cache. At each step, it hands
its model one flat batch of all requests' tokens. `PagedModel` poses as that model. It splits the flat batch into
ordinary padded batches, by the requests' solver arguments, and runs the real model on each. `Manager` is the engine's
manager, which also takes solver arguments for each request.

The model *solves* for each token's output by iterating to a fixed point, and the *solver arguments*, such as
`solver_tol`, say how. A request's result must not depend on the other requests. But unless a solve converges fully, a
token's result depends on which tokens of its prompt were solved in the same call. Two features of the engine would let
other requests decide that, so neither is used:

- The engine cuts a prompt into chunks to fit a busy step. `PagedModel` skips the earlier chunks, and solves the whole
  prompt when the last one arrives.
- The engine can reuse another request's keys and values for a common prefix. That is turned off.

The engine has three units of cache. A *page* holds `page_size` tokens of one layer, a *block* holds one page for each
layer, and a *sector* is a stretch of memory that is divided into blocks. These blocks are unrelated to
`solver_block_size`, which is the number of tokens that are solved at a time.
"""

import copy
import logging
from collections import defaultdict
from dataclasses import replace
from inspect import signature
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import ContinuousBatchingConfig, GenerationConfig, PreTrainedConfig
from transformers.generation.continuous_batching import ContinuousBatchingManager, ContinuousMixin
from transformers.modeling_outputs import CausalLMOutput

from ..configuration_common import FULL_ATTENTION, LANGUAGE_SOLVER_ARGUMENTS, SOLVER_ARGUMENTS
from ..extensions import did_you_mean
from .paging import CacheLayout, PagedView

logger = logging.getLogger(__name__)

_DEFAULT_MAX_REQUESTS = 64
_DEFAULT_MAX_BATCH_TOKENS = 256
_MAX_CPU_CACHE_BYTES = 2**30
_MAX_CPU_CACHE_TOKENS = 2**15
_DEFAULT_SHARE_OF_FREE_MEMORY = 0.5  # On an accelerator, the cache takes at most this share.
_ENGINE_SPARE_PAGES = 2  # The engine allocates this many pages of each layer for itself, beyond those that it is given.

# The engine would ignore these generation settings, because they need a beam search or a sequence's earlier tokens.
# Each is listed with the value at which it does nothing.
_UNSUPPORTED_SETTINGS = {
    "repetition_penalty": 1,
    "num_beams": 1,
    "no_repeat_ngram_size": 0,
    "min_new_tokens": 0,
    "min_length": 0,
    "bad_words_ids": None,
    "sequence_bias": None,
    "stop_strings": None,
}


class Row(NamedTuple):
    """A row is the work for one request in one step.

    Args:
        request_id: The engine's name for the request.
        new_token_ids: The tokens to run, which are the whole prompt or the last generated token.
        cache_indices: (tokens,). Where each of the request's tokens, old and new, is in the paged cache.
        solver_arguments: The request's arguments for the solver.
    """

    request_id: str
    new_token_ids: list[int]
    cache_indices: Tensor
    solver_arguments: dict[str, Any]


class PagedModel:
    """Poses as the model that transformers' engine calls, and runs the real model on ordinary batches.

    A subclass can change how rows are grouped with `group_of`, and what the engine samples from with `scores`.

    Args:
        model: The language model. It is put in eval mode.

    Raises:
        ValueError: If the model's cache holds more than keys and values.
    """

    _supports_flash_attn = False  # The engine reads this.
    manager: Any = None  # The `Manager` sets this.

    def __init__(self, model: Any) -> None:
        self.model = model.eval()
        self.layout = CacheLayout.of(model)  # It says where the paged cache stores each layer's keys and values.
        self.max_length = model.config.max_position_embeddings  # The `Manager` may lower this to what its cache holds.
        # The engine reads the attributes below, as it would on a transformers model.
        self.device = model.device
        self.dtype = self.layout.dtype
        self._get_logits_processor = model._get_logits_processor
        eos_token_id = model.generation_config.eos_token_id
        self.config = PreTrainedConfig(num_hidden_layers=self.layout.num_paged_layers, eos_token_id=eos_token_id)
        self.config._attn_implementation = "sdpa"

    def eval(self) -> "PagedModel":
        """Does nothing, since the model is in eval mode already. The engine calls this."""
        return self

    def _supports_logits_to_keep(self) -> bool:
        """Tells the engine that the logits come back only for the requests that get a token."""
        return True

    @property
    def vocab_size(self) -> int:
        """This is the number of scores that `scores` returns for each row."""
        return self.model.config.vocab_size

    def __call__(self, input_ids: Tensor, cache: Any, **batch: Any) -> CausalLMOutput:
        """Runs one step of the engine.

        Args:
            input_ids: (1, tokens). The flat batch.
            cache: The engine's paged cache.
            **batch: The engine's description of the batch, such as where each request is in the cache.

        Returns:
            An output whose logits have one entry for each request that gets a token, in the engine's order.
        """
        if "write_index" not in batch:
            # Before it allocates its cache, the engine makes one call to see what a token stores in each layer.
            zeros = torch.zeros(1, 1, input_ids.shape[1], self.layout.width, dtype=self.dtype, device=self.device)
            for layer_idx in range(self.layout.num_paged_layers):
                cache.update(zeros, zeros, layer_idx, {})
            return CausalLMOutput()

        rows = self._rows(batch)
        groups: dict[Any, list[int]] = defaultdict(list)
        for index, row in enumerate(rows):
            groups[self.group_of(row)].append(index)
        logits = torch.zeros(1, len(batch["logits_indices"]), self.vocab_size, device=self.device)
        for indices in groups.values():
            logits[0, indices] = self.scores([rows[index] for index in indices], cache).float()
        return CausalLMOutput(logits=logits)

    def group_of(self, row: Row) -> Any:
        """Decides which rows can run in one batch.

        Args:
            row: One request's work in this step.

        Returns:
            A hashable key. Rows share one if they have the same solver arguments, are all prompts or all decoded
            tokens, and have numbers of new tokens within a factor of two.
        """
        has_past = len(row.cache_indices) > len(row.new_token_ids)
        length_class = len(row.new_token_ids).bit_length()  # Within a class, padding at most doubles a prompt.
        return tuple(row.solver_arguments.items()), has_past, length_class

    def scores(self, rows: list[Row], paged_cache: Any) -> Tensor:
        """Runs one group of rows, and scores each row's next token.

        Args:
            rows: Rows with the same `group_of`.
            paged_cache: The engine's cache. It gains the keys and values of the new tokens.

        Returns:
            (rows, vocab_size). The logits from which the engine chooses the tokens.
        """
        return self.run(rows, paged_cache).logits[:, -1]

    def run(self, rows: list[Row], paged_cache: Any, logits_to_keep: int = 1) -> Any:
        """Runs the model on one group of rows, as a batch that is padded on the left.

        Args:
            rows: Rows with the same `group_of`.
            paged_cache: The engine's cache. It gains the keys and values of the new tokens.
            logits_to_keep: For how many of the last positions to compute logits. 0 means all.

        Returns:
            The model's output.
        """
        input_ids = _pad_left([torch.tensor(row.new_token_ids) for row in rows]).to(self.device)
        cache_indices = _pad_left([row.cache_indices for row in rows])
        is_token = cache_indices >= 0
        # Padding has to read something, so it reads the row's last token. The mask hides that.
        cache_indices = cache_indices.where(is_token, cache_indices[:, -1:])
        # This shows the rows' part of the paged cache to the model as an ordinary cache.
        cache = PagedView(self.layout, paged_cache, cache_indices, is_new_token=input_ids >= 0)
        positions = (is_token.cumsum(1) - 1).clamp_min(0)

        output = self.model(
            input_ids.clamp_min(0),
            attention_mask=is_token.long(),
            position_ids=positions[:, -input_ids.shape[1] :],
            cache=cache,
            use_cache=True,
            logits_to_keep=logits_to_keep,
            **rows[0].solver_arguments,
        )
        cache.write_back()  # The attractor's keys and values are final only now, after its last iteration.
        return output

    def _rows(self, batch: dict[str, Any]) -> list[Row]:
        """Returns a row for each request that gets a token in this step, in the engine's order."""
        all_indices = batch["read_index"][0]
        if len(all_indices) == 0:  # No request has a past, so the engine lists only where to write.
            all_indices = batch["write_index"][0]
        # These are the cumulative numbers of keys, so two neighbours enclose one request's part of `all_indices`.
        boundaries = batch["cu_seq_lens_k"][FULL_ATTENTION].tolist()

        rows = []
        for index, scheduled in enumerate(self.manager.batch_processor.inputs_and_outputs.requests_in_batch):
            if not scheduled.has_new_token:  # This is a chunk of a prompt, but not the last.
                continue
            request = scheduled.state
            cache_indices = all_indices[boundaries[index] : boundaries[index + 1]]
            # A request that was set aside for lack of cache comes back with all its tokens as its prompt.
            is_decoding = len(cache_indices) > len(request.initial_tokens)
            new_token_ids = request.generated_tokens[-1:] if is_decoding else request.initial_tokens
            solver_arguments = self.manager.solver_arguments(request.logit_processor_kwargs)
            rows.append(Row(request.request_id, new_token_ids, cache_indices, solver_arguments))
        return rows


def _pad_left(sequences: list[Tensor]) -> Tensor:
    """Stacks sequences into rows of one length, with -1 on the left of the shorter ones."""
    return pad_sequence(sequences, batch_first=True, padding_value=-1, padding_side="left")


class Manager(ContinuousBatchingManager):
    """This is transformers' manager of continuous batching, for a `PagedModel`, which it keeps as `self.model`.

    Args:
        paged_model: The model to run.
        generation_config: The generation settings, which may include solver arguments. None means the model's own.
        continuous_batching_config: The engine's settings. Sizes that it leaves open get modest defaults.
        workload_hints: What transformers knows of the requests to come, by which the cache is sized.
        max_length: The most tokens of a request, for which the cache has room whatever memory that takes. None means
            the model's context, or as much of it as the cache's default share of memory holds.

    Raises:
        ValueError: If a solver argument is impossible, or a setting is one that batching cannot honour.
    """

    def __init__(
        self,
        paged_model: PagedModel,
        generation_config: GenerationConfig | None = None,
        continuous_batching_config: ContinuousBatchingConfig | None = None,
        workload_hints: Any = None,
        max_length: int | None = None,
    ) -> None:
        model = paged_model.model
        generation_config = copy.deepcopy(generation_config or model.generation_config)
        saved_arguments = _solver_arguments_in(vars(model.generation_config))
        self._default_solver_arguments = saved_arguments | _solver_arguments_in(vars(generation_config))
        check_solver_arguments(model.config, self._default_solver_arguments)
        for name, neutral_value in _UNSUPPORTED_SETTINGS.items():
            value = getattr(generation_config, name, None)
            if value and value != neutral_value:
                raise ValueError(f"Continuous batching would drop {name}. Set it to None, or use `generate`.")

        requested_config = continuous_batching_config or ContinuousBatchingConfig()
        paged_model.max_length = max_length or _default_max_length(requested_config, paged_model, workload_hints)
        engine_config = _engine_config(requested_config, paged_model, workload_hints)
        super().__init__(paged_model, generation_config, engine_config, workload_hints)
        # The engine keeps only those arguments of a request that a logits processor claims.
        self.logit_processor.supported_keys |= dict.fromkeys(LANGUAGE_SOLVER_ARGUMENTS, object)
        paged_model.manager = self

    def solver_arguments(self, request_arguments: dict[str, Any]) -> dict[str, Any]:
        """Returns the solver arguments for one request.

        Args:
            request_arguments: The request's keyword arguments. Those for the solver override the generation config's.
        """
        return self._default_solver_arguments | _solver_arguments_in(request_arguments)

    def add_request(
        self,
        input_ids: list[int],
        request_id: str | None = None,
        max_new_tokens: int | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> str | None:
        """Queues a request. It is checked here, because a failure in the batch would end the other requests too.

        Args:
            input_ids: The prompt.
            request_id: A name for the request. None lets the engine choose one.
            max_new_tokens: The most tokens to generate. The request also ends at the manager's `max_length`.
            *args: The further arguments of transformers' method.
            **kwargs: Its keyword arguments, and the solver's arguments for this request.

        Returns:
            The request's id.

        Raises:
            ValueError: If the prompt is empty, too long or not made of token ids, or a solver argument is impossible.
        """
        paged_model = self.model
        check_solver_arguments(paged_model.model.config, self.solver_arguments(kwargs))
        _check_prompt(paged_model.model.config, input_ids, paged_model.max_length)
        num_requested = max_new_tokens or self.generation_config.max_new_tokens or paged_model.max_length
        num_that_fit = max(1, paged_model.max_length - len(input_ids))
        return super().add_request(input_ids, request_id, min(num_requested, num_that_fit), *args, **kwargs)

    def stop(
        self, block: bool = True, timeout: float | None = None, keep_for_next_session: bool = False, **kwargs: Any
    ) -> None:
        """Stops the engine.

        Args:
            block: Whether to wait until it has stopped.
            timeout: The most seconds to wait.
            keep_for_next_session: Whether the model keeps this manager and its cache, to use them again.
            **kwargs: The further arguments of transformers' method.
        """
        super().stop(block, timeout, keep_for_next_session, **kwargs)
        if keep_for_next_session:
            # transformers has left the manager on the `PagedModel`, but will look for it on the real model.
            self.model.model._cached_continuous_batching_manager = self


def get_manager(model: Any, *args: Any, **kwargs: Any) -> Manager:
    """Finds or creates a model's manager of continuous batching.

    Args:
        model: The language model.
        *args: The arguments of `Manager` after its first, starting with `generation_config`.
        **kwargs: Its keyword arguments.

    Returns:
        The manager that `stop(keep_for_next_session=True)` left on the model, in which case the other arguments are
        ignored. Otherwise it is a new one.

    Raises:
        ValueError: If the model or a setting cannot be batched.
    """
    kept_manager = getattr(model, "_cached_continuous_batching_manager", None)
    return kept_manager or Manager(PagedModel(model), *args, **kwargs)


def prepare_generate_batch(
    model: Any, prompts: list[list[int]], generation_config: GenerationConfig | None, kwargs: dict[str, Any]
) -> tuple[GenerationConfig, dict[str, Any]]:
    """Checks the arguments of `generate_batch`, which by itself would only log a bad prompt and return nothing.

    Args:
        model: The language model.
        prompts: The token ids of each prompt.
        generation_config: The caller's generation settings, or None for those of the model.
        kwargs: The caller's keyword arguments.

    Returns:
        A copy of the generation settings that includes those from `kwargs`, and the keyword arguments that are left.

    Raises:
        ValueError: If a prompt is empty, too long or not made of token ids.
        TypeError: If a keyword is unknown.
    """
    for prompt in prompts:
        _check_prompt(model.config, prompt, model.config.max_position_embeddings)
    generation_config = copy.deepcopy(generation_config or model.generation_config)
    parameters = signature(ContinuousMixin.generate_batch).parameters
    setting_names = {*vars(generation_config), *LANGUAGE_SOLVER_ARGUMENTS}

    remaining_kwargs = {}
    for name, value in kwargs.items():
        if name in parameters:
            remaining_kwargs[name] = value
        elif name in setting_names:
            setattr(generation_config, name, value)
        else:
            raise TypeError(f"{name!r} is not an argument of generate_batch.{did_you_mean(name, setting_names)}")
    return generation_config, remaining_kwargs


def check_solver_arguments(config: Any, arguments: dict[str, Any]) -> None:
    """Checks a request's solver arguments before the model runs.

    Args:
        config: The model's configuration.
        arguments: The solver arguments, by name.

    Raises:
        ValueError: If a value is impossible, or if there are arguments and the model has no solver.
    """
    if hasattr(config, "solver_settings"):
        # Both methods raise for an impossible value, and are called only for that.
        config.block_size(arguments.get("solver_block_size"))
        config.solver_settings(**{name: arguments.get(name) for name in SOLVER_ARGUMENTS})
    elif arguments:
        raise ValueError(f"This model has no solver. Leave out {', '.join(arguments)}.")


def context_within_memory(paged_model: PagedModel, config: ContinuousBatchingConfig) -> int:
    """Works out the longest request that a cache can hold within its default share of memory.

    Args:
        paged_model: The model.
        config: The engine's settings.

    Returns:
        A number of tokens, which is at most the model's context.
    """
    # `_default_num_pages` gives the cache two pages more than a request fills.
    num_pages = _num_pages_within_memory(config, paged_model) - 2
    return min(paged_model.model.config.max_position_embeddings, max(num_pages, 1) * config.page_size)


def _default_max_length(config: ContinuousBatchingConfig, paged_model: PagedModel, hints: Any) -> int:
    """Chooses the most tokens of a request, and warns if that is less than the model's context.

    Memory sets the limit only if the caller has said neither how large the cache is nor how long the requests are.
    """
    context = paged_model.model.config.max_position_embeddings
    has_given_size = config.num_blocks is not None or config.num_sectors is not None
    if has_given_size or (hints and hints.max_generated_length):
        return context
    longest_prompt = hints.max_prompt_length if hints else 0
    max_length = max(context_within_memory(paged_model, config), longest_prompt)
    if max_length < context:
        logger.warning(
            "The cache holds requests of up to %s tokens, of the model's context of %s. For longer ones, set "
            "num_blocks in the ContinuousBatchingConfig.",
            f"{max_length:,}",
            f"{context:,}",
        )
    return max_length


def _solver_arguments_in(values: dict[str, Any]) -> dict[str, Any]:
    """Returns those entries that are solver arguments, and are not None."""
    return {name: values[name] for name in LANGUAGE_SOLVER_ARGUMENTS if values.get(name) is not None}


def _check_prompt(config: Any, token_ids: Any, limit: int) -> None:
    """Raises a ValueError unless the prompt is a list of at most `limit` of the model's token ids."""
    for token_id in token_ids:
        if not isinstance(token_id, Integral) or not 0 <= int(token_id) < config.vocab_size:
            raise ValueError(f"A prompt must be a list of token ids, from 0 to {config.vocab_size - 1:,}.")
    if len(token_ids) == 0:
        raise ValueError("A prompt has 0 tokens. Give it at least one.")
    if len(token_ids) > limit:
        raise ValueError(f"A prompt has {len(token_ids):,} tokens, and the context is {limit:,}.")


def _engine_config(config: ContinuousBatchingConfig, paged_model: PagedModel, hints: Any) -> ContinuousBatchingConfig:
    """Fills in the engine's sizes, and turns off the features that a solve cannot use.

    The engine's own sizing would take most of a machine's memory, and it measures with requests that are not real.
    """
    if any(config.cuda_graph_booleans) or config.use_async_batching or config.default_compile_level:
        raise ValueError(
            "The data decide how long a solve runs, so continuous batching cannot use CUDA graphs, compilation or "
            "async batching here. Turn them off in the ContinuousBatchingConfig."
        )
    max_requests = config.max_requests_per_batch
    if not max_requests:
        num_expected = getattr(hints, "num_requests", 0) or _DEFAULT_MAX_REQUESTS
        max_requests = min(num_expected, _DEFAULT_MAX_REQUESTS)
    # A user can give the cache's size in blocks or in sectors. The number of blocks is each layer's number of pages.
    num_pages = config.num_blocks
    if num_pages is None and config.num_sectors is None:
        num_pages = _default_num_pages(config, paged_model, hints, max_requests)
    return replace(
        config,
        allow_block_sharing=False,
        use_cuda_graph=False,
        use_async_batching=False,
        max_requests_per_batch=max_requests,
        max_batch_tokens=config.max_batch_tokens or _DEFAULT_MAX_BATCH_TOKENS,
        num_blocks=num_pages,
        # 0 is no limit on a request. It turns off the block table, by which a flash attention kernel would read the
        # cache in place. `PagedModel` needs the index of each token instead.
        max_blocks_per_request=0,
    )


def _default_num_pages(config: ContinuousBatchingConfig, paged_model: PagedModel, hints: Any, max_requests: int) -> int:
    """Chooses the number of pages in each layer of the cache, which is the engine's `num_blocks`.

    A step runs at most `max_requests` requests. If memory allows, the cache has room for twice as many of the longest
    expected length, so a full batch fills at most half of it. It always has more pages than one request needs.
    """
    request_length = paged_model.max_length
    if hints and hints.max_generated_length:
        request_length = min(request_length, hints.max_prompt_length + hints.max_generated_length)
    pages_per_request = request_length // config.page_size + 1

    num_pages = min(2 * max_requests * pages_per_request, _num_pages_within_memory(config, paged_model))
    if paged_model.device.type == "cpu":
        num_pages = min(num_pages, _MAX_CPU_CACHE_TOKENS // config.page_size)
    return max(num_pages, pages_per_request + 1)


def _num_pages_within_memory(config: ContinuousBatchingConfig, paged_model: PagedModel) -> int:
    """Counts the pages of each layer that fit in 1 GB on a CPU, or in a share of an accelerator's free memory."""
    memory_info = getattr(torch.get_device_module(paged_model.device), "mem_get_info", None)
    if memory_info is None:
        cache_bytes = _MAX_CPU_CACHE_BYTES
    else:
        free_bytes, _ = memory_info(paged_model.device)
        share = config.max_memory_percent or _DEFAULT_SHARE_OF_FREE_MEMORY
        cache_bytes = int(share * free_bytes)
    layout = paged_model.layout
    bytes_per_token = 2 * layout.num_paged_layers * layout.width * layout.dtype.itemsize  # It has keys and values.
    return cache_bytes // (bytes_per_token * config.page_size) - _ENGINE_SPARE_PAGES
