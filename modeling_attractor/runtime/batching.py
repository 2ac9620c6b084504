"""Runs our language models under transformers' continuous batching. It does not travel with a saved model.

The engine schedules requests and pages their cache. Its flat batch is dealt here into ordinary ones, by the requests'
solver arguments. A prompt that the engine cuts into chunks is solved whole at its last, so that a solve which stops
short of convergence does not depend on its neighbours. For the same reason no prefix is shared.
"""

import copy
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

from ..configuration_common import FULL, LANGUAGE_SOLVER_ARGUMENTS, SOLVER_ARGUMENTS
from ..extensions import did_you_mean
from .paging import Layout, PagedView

_USUAL_REQUESTS, _USUAL_BATCH_TOKENS = 64, 256
_CPU_CACHE_BYTES, _MOST_CPU_CACHE_TOKENS = 2**30, 2**15
_ACCELERATOR_SHARE = 0.5  # of its free memory
# Settings that look back at a sequence or search, with the values that ask for nothing.
_NEEDS_GENERATE = {"repetition_penalty": 1, "num_beams": 1, "no_repeat_ngram_size": 0, "min_new_tokens": 0}
_NEEDS_GENERATE |= {"min_length": 0, "bad_words_ids": 0, "sequence_bias": 0, "stop_strings": 0}


class Row(NamedTuple):
    """A request in one step."""

    request_id: str
    ids: list[int]  # that are new
    places: Tensor  # of all its tokens in the paged cache
    solver: dict[str, Any]


def check_solver_arguments(config: Any, given: dict[str, Any]) -> None:
    if not hasattr(config, "solver_settings"):
        if given:
            raise ValueError(f"This model has no solver. Leave out {', '.join(given)}.")
        return
    config.block_size(given.get("solver_block_size"))
    config.solver_settings(*map(given.get, SOLVER_ARGUMENTS))


def _check_prompt(config: Any, ids: Any) -> None:
    if not all(isinstance(each, Integral) and 0 <= int(each) < config.vocab_size for each in ids):
        raise ValueError(f"A prompt must be a list of token ids, from 0 to {config.vocab_size - 1:,}.")
    if not 0 < len(ids) <= config.max_position_embeddings:
        raise ValueError(f"A prompt has {len(ids):,} tokens, and the context is {config.max_position_embeddings:,}.")


def batch_settings(
    model: Any, prompts: list[list[int]], given: GenerationConfig | None, keywords: dict[str, Any]
) -> tuple[GenerationConfig, dict[str, Any]]:
    """For `generate_batch`, with the keywords that are its own. It would only log a bad prompt, and return nothing."""
    for prompt in prompts:
        _check_prompt(model.config, prompt)
    config, own = copy.deepcopy(given or model.generation_config), signature(ContinuousMixin.generate_batch).parameters
    known = {*vars(config), *LANGUAGE_SOLVER_ARGUMENTS}
    for name in keywords.keys() - own.keys():
        if name not in known:
            raise TypeError(f"{name!r} is not an argument of generate_batch.{did_you_mean(name, known)}")
        setattr(config, name, keywords[name])
    return config, {name: value for name, value in keywords.items() if name in own}


class PagedModel:
    """What the engine takes for the model."""

    _supports_flash_attn = False
    manager: Any = None

    def __init__(self, model: Any) -> None:
        self.model, self.layout = model.eval(), Layout.of(model)
        self.device, self.dtype, self.context = model.device, self.layout.dtype, model.config.max_position_embeddings
        self._get_logits_processor = model._get_logits_processor
        ends = model.generation_config.eos_token_id
        self.config = PreTrainedConfig(num_hidden_layers=self.layout.num_layers, eos_token_id=ends)
        self.config._attn_implementation = "sdpa"

    def eval(self) -> "PagedModel":
        return self

    def _supports_logits_to_keep(self) -> bool:
        return True

    def __call__(self, input_ids: Tensor, cache: Any, **batch: Any) -> CausalLMOutput:
        if "write_index" not in batch:  # the engine asks what a token stores
            stored = torch.zeros(1, 1, input_ids.shape[1], self.layout.width, dtype=self.dtype, device=self.device)
            for layer_idx in range(self.layout.num_layers):
                cache.update(stored, stored, layer_idx, {})
            return CausalLMOutput()
        rows, groups = self._rows(batch), defaultdict[Any, list[int]](list)
        for index, row in enumerate(rows):
            groups[self.group_of(row)].append(index)
        logits = torch.zeros(1, len(batch["logits_indices"]), self.vocab_size, device=self.device)
        for members in groups.values():
            logits[0, members] = self.scores([rows[index] for index in members], cache).float()
        return CausalLMOutput(logits=logits)

    def _rows(self, batch: dict[str, Any]) -> list[Row]:
        """Of the requests that get a token, in the engine's order."""
        places = batch["read_index"][0] if len(batch["read_index"][0]) else batch["write_index"][0]
        edges, rows = batch["cu_seq_lens_k"][FULL].tolist(), []
        for index, scheduled in enumerate(self.manager.batch_processor.inputs_and_outputs.requests_in_batch):
            if scheduled.has_new_token:
                state, own = scheduled.state, places[edges[index] : edges[index + 1]]
                # One that was set aside for want of cache comes back with all its tokens as its prompt.
                ids = state.generated_tokens[-1:] if len(own) > len(state.initial_tokens) else state.initial_tokens
                solver = self.manager.solver_arguments(state.logit_processor_kwargs)
                rows.append(Row(state.request_id, ids, own, solver))
        return rows

    @property
    def vocab_size(self) -> int:
        return self.model.config.vocab_size

    def group_of(self, row: Row) -> Any:
        """Prompts go together if padding at most doubles them."""
        return tuple(row.solver.items()), len(row.places) > len(row.ids), len(row.ids).bit_length()

    def scores(self, rows: list[Row], paged: Any) -> Tensor:
        """(rows, vocabulary), for the next tokens."""
        return self.run(rows, paged).logits[:, -1]

    def run(self, rows: list[Row], paged: Any, logits_to_keep: int = 1) -> Any:
        ids = pad_sequence([torch.tensor(row.ids) for row in rows], True, -1, "left").to(self.device)
        places = pad_sequence([row.places for row in rows], True, -1, "left")
        real = places >= 0
        view = PagedView(self.layout, paged, places.where(real, places[:, -1:]), ids >= 0)
        output = self.model(
            ids.clamp_min(0),
            attention_mask=real.long(),
            position_ids=(real.cumsum(1) - 1).clamp_min(0)[:, -ids.shape[1] :],
            cache=view,
            use_cache=True,
            logits_to_keep=logits_to_keep,
            **rows[0].solver,
        )
        view.write_back()
        return output


def _sized(config: ContinuousBatchingConfig, paged: PagedModel, hints: Any) -> ContinuousBatchingConfig:
    """The engine's own sizing would take most of a machine's memory, and measures with requests that are not real."""
    if any(config.cuda_graph_booleans) or config.use_async_batching or config.default_compile_level:
        raise ValueError("A solve stops by its data, so it takes no CUDA graph, compilation or async batching here.")
    requests = config.max_requests_per_batch or min(getattr(hints, "num_requests", 0) or 10**9, _USUAL_REQUESTS)
    blocks = config.num_blocks
    if blocks is None and config.num_sectors is None:
        length = paged.context
        if hints and hints.max_generated_length:
            length = min(length, hints.max_prompt_length + hints.max_generated_length)
        token_bytes = 2 * paged.layout.num_layers * paged.layout.width * paged.dtype.itemsize
        most = min(_CPU_CACHE_BYTES // token_bytes, _MOST_CPU_CACHE_TOKENS)
        if ask := getattr(torch.get_device_module(paged.device), "mem_get_info", None):
            most = int((config.max_memory_percent or _ACCELERATOR_SHARE) * ask(paged.device)[0] / token_bytes)
        each = length // config.page_size + 1
        blocks = max(each + 1, min(2 * requests * each, most // config.page_size))
    fixed = {"allow_block_sharing": False, "use_cuda_graph": False, "use_async_batching": False}
    sizes = {"max_requests_per_batch": requests, "max_batch_tokens": config.max_batch_tokens or _USUAL_BATCH_TOKENS}
    return replace(config, **fixed, **sizes, num_blocks=blocks, max_blocks_per_request=0)


class Manager(ContinuousBatchingManager):
    """`add_request` takes the solver's arguments too."""

    def __init__(
        self,
        paged: PagedModel,
        generation_config: GenerationConfig | None = None,
        continuous_batching_config: ContinuousBatchingConfig | None = None,
        workload_hints: Any = None,
    ) -> None:
        own, generation = (
            paged.model.generation_config,
            copy.deepcopy(generation_config or paged.model.generation_config),
        )
        saved = [{name: getattr(each, name, None) for name in LANGUAGE_SOLVER_ARGUMENTS} for each in (own, generation)]
        self._usual = {name: value for each in saved for name, value in each.items() if value is not None}
        check_solver_arguments(paged.model.config, self._usual)
        if unmet := [
            name for name, idle in _NEEDS_GENERATE.items() if (getattr(generation, name, None) or idle) != idle
        ]:
            raise ValueError(f"Continuous batching would drop {unmet[0]}. Set it to None, or use `generate`.")
        config = _sized(continuous_batching_config or ContinuousBatchingConfig(), paged, workload_hints)
        super().__init__(paged, generation, config, workload_hints)
        self.logit_processor.supported_keys |= dict.fromkeys(LANGUAGE_SOLVER_ARGUMENTS, object)
        paged.manager = self

    def solver_arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        return self._usual | {name: given[name] for name in LANGUAGE_SOLVER_ARGUMENTS if given.get(name) is not None}

    def add_request(
        self,
        input_ids: list[int],
        request_id: str | None = None,
        max_new_tokens: int | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> str | None:
        """Refuses here what would fail in the batch, and take the other requests with it."""
        check_solver_arguments(self.model.model.config, self.solver_arguments(kwargs))
        _check_prompt(self.model.model.config, input_ids)
        context = self.model.context
        wanted = max_new_tokens or self.generation_config.max_new_tokens or context
        return super().add_request(
            input_ids, request_id, min(wanted, max(1, context - len(input_ids))), *args, **kwargs
        )

    def stop(
        self, block: bool = True, timeout: float | None = None, keep_for_next_session: bool = False, **kwargs: Any
    ) -> None:
        super().stop(block, timeout, keep_for_next_session, **kwargs)
        if keep_for_next_session:  # where transformers looks for it
            self.model.model._cached_continuous_batching_manager = self


def manager_of(model: Any, *args: Any, **kwargs: Any) -> Manager:
    return getattr(model, "_cached_continuous_batching_manager", None) or Manager(PagedModel(model), *args, **kwargs)
