"""The paper's two baseline language models: a plain Transformer, and the looped model Parcae.

Parcae has a prelude that runs once, a core that is iterated, and a coda that runs once:

    e = prelude(embeddings)
    h₀ = noise
    h ← core(decay ⊙ h + dt ⊙ B norm(e))        `num_loops` times
    logits = lm_head(norm(coda(readout(h))))

Here `decay` and dt are learned vectors, and B and `readout` are learned matrices.

The plain Transformer is the prelude alone. Unlike an attractor, the core runs a set number of iterations and seeks no
fixed point. So the cache needs a layer for each time that a layer of the core runs.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init
from transformers.cache_utils import Cache
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast
from transformers.utils import can_return_tuple
from transformers.utils.deprecation import deprecate_kwarg

from .attention import Collector, Context
from .configuration_baseline import BaselineConfig
from .configuration_common import SOLVER_PREFIXES
from .decoder import Decoder, DecoderForCausalLM, Inputs, PreNormLayer
from .layers import MLP_SCALE, RMSNorm, at_least_float32

_INITIAL_DECAY = math.sqrt(1 / 5)
# `forward` ignores arguments that it does not know, as trainers expect. It refuses those that start like this.
_MISPLACED_PREFIXES = (*SOLVER_PREFIXES, "num_loops", "sliding_window")


@dataclass
class BaselineModelOutput(BaseModelOutputWithPast):
    """This is the output of `BaselineModel`. It has transformers' usual fields, and one more.

    Args:
        loops: (batch,). How many iterations of the core ran for each row, or None if there is no core.
    """

    loops: Tensor | None = None


@dataclass
class BaselineCausalLMOutput(CausalLMOutputWithPast):
    """This is the output of `BaselineForCausalLM`. It has transformers' usual fields, and one more.

    Args:
        loops: (batch,). How many iterations of the core ran for each row, or None if there is no core.
    """

    loops: Tensor | None = None


class BaselineLayer(PreNormLayer, GradientCheckpointingLayer):
    """This Transformer layer can add a learned embedding of each token to the values of its attention.

    Args:
        config: The model's configuration.
        layer_idx: The layer's index among the model's distinct layers.
    """

    def __init__(self, config: BaselineConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx)
        self.value_embed = None
        if config.has_value_embedding(layer_idx):
            self.value_embed = nn.Embedding(config.vocab_size, config.hidden_size)
            self.value_gate = nn.Linear(config.value_gate_channels, config.num_attention_heads, bias=False)
            # Initialization multiplies a layer's weights by its `output_scale`, so these start at zero.
            self.value_gate.output_scale = 0.0  # type: ignore[assignment]

    def forward(self, hidden: Tensor, context: Context, input_ids: Tensor | None) -> Tensor:
        """Adds the attention's output to the input, and then the MLP's output, scaled by `MLP_SCALE`.

        Args:
            hidden: (batch, length, hidden_size).
            context: The positions, the masks and the cache.
            input_ids: (batch, length). The tokens, by which value embeddings are looked up.

        Returns:
            The new hidden states, in the shape of `hidden`.
        """
        normalized = self.input_layernorm(hidden)
        added_values = None
        if self.value_embed is not None:
            # Each head has a gate between 0 and 2, which starts at 1.
            gates = 2 * self.value_gate(normalized[..., : self.value_gate.in_features]).sigmoid()
            embeddings_by_head = self.value_embed(input_ids).view(*gates.shape, -1)
            added_values = (embeddings_by_head * gates[..., None]).flatten(2)
        hidden = hidden + self.self_attn(normalized, context, added_values)
        return hidden.add(self.mlp(self.post_attention_layernorm(hidden)), alpha=MLP_SCALE)


class DiagonalInjection(nn.Module):
    """Mixes the prelude's output e into the state h before each iteration: h ← exp(-dt · A) ⊙ h + dt ⊙ B norm(e).

    A and dt are positive vectors, so the state always decays.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: BaselineConfig) -> None:
        super().__init__()
        self.norm = RMSNorm(config)
        self.B = nn.Parameter(torch.empty(config.hidden_size, config.hidden_size))
        self.A_log = nn.Parameter(torch.empty(config.hidden_size))
        self.dt_bias = nn.Parameter(torch.empty(config.hidden_size))

    def reset_parameters(self) -> None:
        """Sets B to the identity, A to 1, and dt so that the state decays by `_INITIAL_DECAY`."""
        init.eye_(self.B)
        init.zeros_(self.A_log)
        init.constant_(self.dt_bias, math.log(1 / _INITIAL_DECAY - 1))

    def forward(self, prelude_output: Tensor) -> tuple[Tensor, Tensor]:
        """Computes the two parts of the update, which are the same in every iteration.

        Args:
            prelude_output: (batch, length, hidden_size).

        Returns:
            The factor on the state, as (hidden_size,), and the term that is added, in the shape of the input.
        """
        dt = F.softplus(at_least_float32(self.dt_bias))
        decay = (-dt * at_least_float32(self.A_log).exp()).exp()
        return decay, dt * F.linear(self.norm(prelude_output), self.B)


class BaselinePreTrainedModel(Decoder):
    """This is the base class of the baseline language models."""

    config: BaselineConfig
    _no_split_modules = ["BaselineLayer", "DiagonalInjection"]


class BaselineModel(BaselinePreTrainedModel):
    """This is a plain Transformer or Parcae, without the output layer.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: BaselineConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(BaselineLayer(config, index) for index in range(config.num_distinct_layers))
        if config.num_core_layers:
            self.injection = DiagonalInjection(config)
            self.readout = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.norm = RMSNorm(config)
        self.gradient_checkpointing = False
        self.post_init()

    @can_return_tuple
    @deprecate_kwarg("past_key_values", "5.40.0", new_name="cache")
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        output_attentions: bool | None = None,
        output_hidden_states: bool | None = None,
        **kwargs: Any,
    ) -> BaselineModelOutput:
        """Runs the prelude, the looped core, the coda and the final norm.

        Args:
            input_ids: (batch, length). The tokens.
            attention_mask: (batch, cached tokens + length), with 0 at padding, or a 4-D mask.
            position_ids: (batch, length). Without a mask and a cache, positions that restart mark packed documents.
            cache: The keys and values of earlier tokens. It gains those of the new tokens.
            inputs_embeds: (batch, length, hidden_size). Embeddings to use in place of `input_ids`.
            use_cache: Whether to create a cache if none is passed. By default, one is created in eval mode.
            output_attentions: Whether to return the attention weights, for each time that a layer runs.
            output_hidden_states: Whether to return a layer's input for each time that it runs, and then the result.
            **kwargs: Other arguments that trainers pass are ignored.

        Returns:
            A `BaselineModelOutput`, whose `last_hidden_state` is (batch, length, hidden_size).

        Raises:
            ValueError: If the input is empty or too long, or if a model with value embeddings gets no `input_ids`.
            TypeError: If an argument is a setting of the solver, or one that only the configuration takes.
        """
        config = self.config
        for name in kwargs:
            if name.startswith(_MISPLACED_PREFIXES):
                raise TypeError(f"{name!r} is not an argument of a baseline. Parcae's depth is config.num_loops.")
        inputs = Inputs(
            input_ids,
            attention_mask,
            position_ids,
            cache,
            inputs_embeds,
            use_cache,
            output_attentions,
            output_hidden_states,
        )
        hidden = self._embed(inputs)
        if input_ids is None and config.value_embeddings:
            raise ValueError("Value embeddings are looked up by token. Pass input_ids in place of inputs_embeds.")
        # The positions are counted now, before the prelude has appended to the cache.
        positions = _positions(hidden, inputs) if config.num_core_layers else None
        runner = _LayerRunner(input_ids, self._build_context(hidden, inputs), self._hidden_state_collector(inputs))

        core_start = config.num_prelude_layers
        coda_start = core_start + config.num_core_layers
        hidden = runner.run(self.layers[:core_start], hidden)
        loops = None
        if positions is not None:
            hidden, loops = self._iterate_core(runner, self.layers[core_start:coda_start], hidden, positions)
        # `num_hidden_layers` counts each run of a layer. In the cache, the coda comes after all repeats of the core.
        num_repeated_layers = config.num_hidden_layers - config.num_distinct_layers
        hidden = self.norm(runner.run(self.layers[coda_start:], hidden, cache_offset=num_repeated_layers))

        attentions = runner.context.attentions
        return BaselineModelOutput(
            last_hidden_state=hidden,
            cache=runner.context.cache,
            hidden_states=None if runner.hidden_states is None else (*runner.hidden_states, hidden),
            attentions=None if attentions is None else tuple(attentions),
            loops=loops,
        )

    def _iterate_core(
        self, runner: "_LayerRunner", core: nn.ModuleList, prelude_output: Tensor, positions: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Runs the loop, and returns its output and each row's number of iterations.

        Each row runs `num_loops` iterations. In training without a cache, it instead draws its number from a Poisson
        distribution with that mean. A row with fewer iterations joins the loop later. So all rows share the last
        `num_backprop_loops` iterations, which are those that are differentiated.
        """
        config = self.config
        state = self._initial_state(prelude_output, positions)
        row_iterations = torch.full((len(state),), config.num_loops, device="cpu")
        if self.training and runner.context.cache is None:
            row_iterations = torch.poisson(row_iterations.float()).long().clamp_min(1)
        decay, injected = self.injection(prelude_output)
        state = state.to(injected.device)

        num_iterations = int(row_iterations.max())
        for iteration in range(num_iterations):
            num_left = num_iterations - iteration
            if num_left == config.num_backprop_loops:
                torch.clear_autocast_cache()  # It holds weights that were cast without a graph.
            has_joined = row_iterations >= num_left
            with torch.set_grad_enabled(torch.is_grad_enabled() and num_left <= config.num_backprop_loops):
                if has_joined.all():
                    core_input = (decay * state + injected).to(state.dtype)
                    state = runner.run(core, core_input, cache_offset=iteration * len(core)).to(state.device)
                else:
                    rows = has_joined.nonzero()[:, 0].to(state.device)
                    core_input = (decay * state[rows] + injected[rows]).to(state.dtype)
                    core_output = runner.for_rows(rows).run(core, core_input)
                    state = state.index_copy(0, rows, core_output.to(state.device))
        return self.readout(state).to(state.dtype), row_iterations.to(state.device)

    def _initial_state(self, prelude_output: Tensor, positions: Tensor) -> Tensor:
        """Returns the noise from which the loop starts. It is new in training, and otherwise fixed by position."""
        std = self.config.init_std
        if self.training:
            return torch.randn_like(prelude_output) * std
        device = prelude_output.device
        noise = noise_by_position(self.config.max_position_embeddings, prelude_output.shape[-1], device)
        return (noise[positions.to(device)] * std).to(prelude_output.dtype).expand_as(prelude_output)


class BaselineForCausalLM(BaselinePreTrainedModel, DecoderForCausalLM):
    """This is a plain Transformer or Parcae with its output layer, which predicts each next token.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: BaselineConfig) -> None:
        super().__init__(config)
        self.model = BaselineModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @can_return_tuple
    @deprecate_kwarg("past_key_values", "5.40.0", new_name="cache")
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | Tensor = 0,
        skip_logits: bool = False,
        **kwargs: Any,
    ) -> BaselineCausalLMOutput:
        """Computes the logits of the next tokens, and the loss if there are labels.

        Args:
            input_ids: (batch, length). The tokens.
            attention_mask: (batch, cached tokens + length), with 0 at padding, or a 4-D mask.
            position_ids: (batch, length). Without a mask and a cache, positions that restart mark packed documents.
            cache: The keys and values of earlier tokens. It gains those of the new tokens.
            inputs_embeds: (batch, length, hidden_size). Embeddings to use in place of `input_ids`.
            labels: (batch, length). The tokens to score, with -100 for those to leave out. They are shifted here. The
                loss is their mean cross-entropy, or 0 if all are left out.
            use_cache: Whether to create a cache if none is passed. By default, one is created in eval mode.
            logits_to_keep: For how many of the last positions to return logits, or a tensor of positions. 0 means all.
            skip_logits: Whether to return only the loss, which is then computed in chunks to save memory.
            **kwargs: `shift_labels` are labels that are already shifted. `num_items_in_batch` is the number by which to
                divide the summed loss, in place of the number of labels. The rest goes to `BaselineModel.forward`.

        Returns:
            A `BaselineCausalLMOutput`, whose `logits` are (batch, length, vocab_size).

        Raises:
            ValueError: If the input is empty or too long, or `skip_logits` is set without labels.
            TypeError: If an argument is a setting of the solver, or one that only the configuration takes.
        """
        targets = self._pop_targets(labels, kwargs, skip_logits)
        outputs = self.model(
            input_ids, attention_mask, position_ids, cache, inputs_embeds, use_cache, return_dict=True, **kwargs
        )
        logits, loss = self._logits_and_loss(outputs.last_hidden_state, targets, logits_to_keep, skip_logits)
        return BaselineCausalLMOutput(
            loss=loss,
            logits=logits,
            cache=outputs.cache,
            hidden_states=outputs.hidden_states,
            attentions=outputs.attentions,
            loops=outputs.loops,
        )


@lru_cache(maxsize=4)
def noise_by_position(num_positions: int, width: int, device: torch.device) -> Tensor:
    """Makes the fixed Gaussian noise from which the loop starts outside training.

    It depends on the position alone, so that a score does not depend on the seed, the batch, padding or the cache.

    Args:
        num_positions: The model's context.
        width: The width of the hidden states.
        device: Where to put the result.

    Returns:
        (num_positions, width), in float32. Calls share this tensor, so do not write to it.
    """
    generator = torch.Generator().manual_seed(0)
    return torch.randn(num_positions, width, generator=generator, dtype=torch.float32).to(device)


def _positions(hidden: Tensor, inputs: Inputs) -> Tensor:
    """Returns the caller's `position_ids`, or else positions that count on from the tokens in the cache."""
    if inputs.position_ids is not None:
        return inputs.position_ids
    positions = torch.arange(hidden.shape[1], device=hidden.device)[None]
    return positions if inputs.cache is None else positions + inputs.cache.get_seq_length()


class _OffsetCache(NamedTuple):
    """Shifts every layer's index in a cache by `offset`, so that each run of a layer has its own keys and values."""

    cache: Cache
    offset: int

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        """Calls the cache's `update` with the shifted index."""
        return self.cache.update(keys, values, layer_idx + self.offset)


class _LayerRunner(NamedTuple):
    """Runs lists of layers with what all layers share in one forward pass.

    `input_ids` are for the value embeddings, and `context` has the rotary positions, the masks and the cache.
    `hidden_states` collects each layer's input, if the caller wants those.
    """

    input_ids: Tensor | None
    context: Context
    hidden_states: Collector | None

    def run(self, layers: nn.ModuleList, hidden: Tensor, cache_offset: int = 0) -> Tensor:
        """Applies the layers in turn. `cache_offset` is the number of repeated runs of layers that came before."""
        context = self.context
        if context.cache is not None:
            context = context._replace(cache=_OffsetCache(context.cache, cache_offset))
        for layer in layers:
            if self.hidden_states is not None:
                self.hidden_states.append(hidden)
            hidden = layer(hidden, context, self.input_ids)
        return hidden

    def for_rows(self, rows: Tensor) -> "_LayerRunner":
        """Returns a runner for only these rows of the batch, for an iteration that the others have yet to join."""

        def select(per_row: Any) -> Any:
            is_shared_by_all_rows = per_row is None or len(per_row) == 1
            return per_row if is_shared_by_all_rows else per_row[rows]

        masks = {name: mask._replace(form=select(mask.form)) for name, mask in self.context.masks.items()}
        context = self.context._replace(cos=select(self.context.cos), sin=select(self.context.sin), masks=masks)
        return self._replace(input_ids=select(self.input_ids), context=context)
