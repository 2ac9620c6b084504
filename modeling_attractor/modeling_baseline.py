"""The parts that only the baselines have: value embeddings, and the linear maps around Parcae's loop.

The paper's language baselines. A Transformer is a prelude alone; Parcae adds a looped core and a coda.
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

from .attention import Collected, Context
from .configuration_baseline import BaselineConfig
from .configuration_common import SOLVER_PREFIXES
from .decoder import Block, Decoder, DecoderForCausalLM, Inputs
from .layers import MLP_SCALE, RMSNorm, at_least_float32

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


@dataclass
class BaselineModelOutput(BaseModelOutputWithPast):
    loops: Tensor | None = None


@dataclass
class BaselineCausalLMOutput(CausalLMOutputWithPast):
    """`loops` (batch,) is how often the core ran for each row, if there is a core."""

    loops: Tensor | None = None


class _Call(NamedTuple):
    """What all layers share in one forward pass."""

    tokens: Tensor | None
    context: Context
    hidden_states: Collected | None

    def run(self, layers: nn.ModuleList, hidden: Tensor, repeats: int = 0) -> Tensor:
        cache = self.context.cache
        context = self.context._replace(cache=None if cache is None else LaterSlots(cache, repeats))
        for layer in layers:
            if self.hidden_states is not None:
                self.hidden_states.append(hidden)
            hidden = layer(hidden, context, self.tokens)
        return hidden

    def for_rows(self, rows: Tensor) -> "_Call":
        def pick(per_row: Any) -> Any:
            return per_row if per_row is None or len(per_row) == 1 else per_row[rows]

        masks = {kind: mask._replace(form=pick(mask.form)) for kind, mask in self.context.masks.items()}
        context = self.context._replace(cos=pick(self.context.cos), sin=pick(self.context.sin), masks=masks)
        return self._replace(tokens=pick(self.tokens), context=context)


class BaselinePreTrainedModel(Decoder):
    config: BaselineConfig
    _no_split_modules = ["BaselineLayer", "DiagonalInjection"]


class BaselineModel(BaselinePreTrainedModel):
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
        """`hidden_states` and `attentions` have an entry for each time that a layer runs."""
        config = self.config
        if misplaced := [name for name in kwargs if name.startswith((*SOLVER_PREFIXES, "num_loops", "sliding_window"))]:
            raise TypeError(f"{misplaced[0]!r} is not an argument of a baseline. Parcae's depth is config.num_loops.")
        wanted = output_attentions, output_hidden_states
        inputs = Inputs(input_ids, attention_mask, position_ids, cache, inputs_embeds, use_cache, *wanted)
        hidden = self._embed(inputs)
        if input_ids is None and config.value_embeddings:
            raise ValueError("Value embeddings are looked up by token. Pass input_ids in place of inputs_embeds.")
        if position_ids is None and config.num_core_layers:
            numbers = torch.arange(hidden.shape[1], device=hidden.device)[None]
            numbers = numbers if cache is None else numbers + cache.get_seq_length()
        call = _Call(input_ids, *self._open(hidden, inputs))

        first, last = config.num_prelude_layers, config.num_prelude_layers + config.num_core_layers
        hidden, loops = call.run(self.layers[:first], hidden), None
        if config.num_core_layers:
            start = self._start(hidden, numbers if position_ids is None else position_ids)
            hidden, loops = self._loop(call, self.layers[first:last], hidden, start)
        repeats = config.num_hidden_layers - config.num_distinct_layers
        hidden = self.norm(call.run(self.layers[last:], hidden, repeats))
        return BaselineModelOutput(
            last_hidden_state=hidden,
            cache=call.context.cache,
            hidden_states=None if call.hidden_states is None else (*call.hidden_states, hidden),
            attentions=None if call.context.attentions is None else tuple(call.context.attentions),
            loops=loops,
        )

    def _start(self, like: Tensor, position_ids: Tensor) -> Tensor:
        if self.training:
            return torch.randn_like(like) * self.config.init_std
        noise = noise_by_position(self.config.max_position_embeddings, like.shape[-1], like.device)
        return (noise[position_ids.to(like.device)] * self.config.init_std).to(like.dtype).expand_as(like)

    def _loop(self, call: _Call, core: nn.ModuleList, prelude_output: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Rows with fewer loops join later, so that the last loops, which are differentiated, are everyone's."""
        loops = torch.full((len(state),), self.config.num_loops, device="cpu")
        if self.training and call.context.cache is None:
            loops = torch.poisson(loops.float()).long().clamp_min(1)
        decay, injected = self.injection(prelude_output)
        state = state.to(injected.device)
        for done, left in enumerate(range(int(loops.max()), 0, -1)):
            if left == self.config.num_backprop_loops:
                torch.clear_autocast_cache()  # it holds weights that were cast without a graph
            with torch.set_grad_enabled(torch.is_grad_enabled() and left <= self.config.num_backprop_loops):
                if (loops >= left).all():
                    image = call.run(core, (decay * state + injected).to(state.dtype), done * len(core))
                    state = image.to(state.device)
                else:
                    rows = (loops >= left).nonzero()[:, 0].to(state.device)
                    image = call.for_rows(rows).run(core, (decay * state[rows] + injected[rows]).to(state.dtype))
                    state = state.index_copy(0, rows, image.to(state.device))
        return self.readout(state).to(state.dtype), loops.to(state.device)


class BaselineForCausalLM(BaselinePreTrainedModel, DecoderForCausalLM):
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
        """As `AttractorForCausalLM.forward`, without the solver."""
        targets, items = self._targets(labels, kwargs, skip_logits)
        outputs = self.model(
            input_ids, attention_mask, position_ids, cache, inputs_embeds, use_cache, return_dict=True, **kwargs
        )
        logits, loss = self._decode(outputs.last_hidden_state, targets, items, logits_to_keep, skip_logits)
        shared = {name: value for name, value in outputs.items() if name != "last_hidden_state"}
        return BaselineCausalLMOutput(loss=loss, logits=logits, **shared)
