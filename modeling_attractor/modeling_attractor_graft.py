"""What an attractor reads of its backbone: hidden states, on a common scale, from no more layers than it takes.

An attractor on a pretrained model. transformers' own class runs the backbone, up to its final norm.

    h = the backbone's last hidden state        c = h / rms(h)        y* = the attractor's fixed point, from c
    logits = the backbone's own final norm and output layer, of h + rms(h) · (y* - c)

A pretrained model's states are far from unit size, hence the scaling. While the attractor moves nothing, that is h.
"""

import inspect
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel
from transformers import cache_utils as caches
from transformers import initialization as init
from transformers.modeling_outputs import BaseModelOutput

from .cache import check_cache
from .configuration_attractor_graft import GraftConfig
from .configuration_common import SLIDING
from .decoder import BackboneLayer, Inputs
from .layers import at_least_float32
from .losses import IGNORE_INDEX, summed_cross_entropy, unit_size
from .modeling_attractor_lm import AttractorForCausalLM, AttractorModel, AttractorPreTrainedModel, Proposal
from .modeling_baseline import BaselineForCausalLM
from .saving import TRAINED_RECORD
from .solver import SolverSettings

_MOST_DEVIATIONS = 6.0
# Of the whole vector. With unit channels, Adam soon makes their projection drown all that the layers add to it.
_NORM = 3.6


class Standardizer(nn.Module):
    """A few channels hold most of a pretrained state, and most of that is the same for every token."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mean, self.deviation = nn.Buffer(torch.zeros(width)), nn.Buffer(torch.ones(width))

    def reset_parameters(self) -> None:
        init.zeros_(self.mean)
        init.ones_(self.deviation)

    def fit(self, sample: Tensor) -> None:
        deviation, mean = torch.std_mean(sample.flatten(0, -2), dim=0)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation.clamp_min(1e-6))

    def forward(self, states: Tensor) -> Tensor:
        deviations = ((states - self.mean) / self.deviation).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        return deviations * (_NORM * states.shape[-1] ** -0.5)


class _FarEnough(Exception):
    pass


def layers_of(backbone: PreTrainedModel) -> nn.ModuleList:
    count = backbone.config.get_text_config(decoder=True).num_hidden_layers
    for module in backbone.modules():
        if isinstance(module, nn.ModuleList) and len(module) == count:
            return module
    raise ValueError(f"This backbone has no list of its {count} layers, so it cannot stop early.")


def first_states(backbone: PreTrainedModel, depth: int, **inputs: Any) -> BaseModelOutput:
    """Runs `depth` layers. transformers has no argument for that, so the next one is kept from starting."""
    states: list[Any] = []

    def note(_layer: nn.Module, given: tuple[Any, ...], named: dict[str, Any]) -> None:
        states.append(given[0] if given else named["hidden_states"])
        if len(states) > depth:
            raise _FarEnough

    with ExitStack() as hooks, suppress(_FarEnough):
        for layer in layers_of(backbone)[: depth + 1]:
            hooks.enter_context(layer.register_forward_pre_hook(note, with_kwargs=True))
        backbone(**inputs)
    return BaseModelOutput(states[-1], tuple(states))


_OUR_BACKBONES = {"attractor": AttractorForCausalLM, "attractor_baseline": BaselineForCausalLM}


def new_backbone(config: GraftConfig, trust_remote_code: bool = False) -> PreTrainedModel:
    """The whole causal model, untrained."""
    inner: Any = config.backbone_config
    if inner is None:
        raise ValueError("This configuration has no backbone. Make the model with AttractorForCausalLM.from_backbone.")
    if inner.model_type in _OUR_BACKBONES:
        return _OUR_BACKBONES[inner.model_type](inner)
    if type(inner) is PreTrainedConfig:  # as `known_config` leaves one that needs remote code
        check_trusted(config.backbone_name, trust_remote_code)
        source = {"revision": config.backbone_revision, "trust_remote_code": True}
        inner = type(AutoConfig.from_pretrained(config.backbone_name, **source))(**inner.to_dict())
    if not type(inner).__module__.startswith("transformers_modules."):
        return AutoModelForCausalLM.from_config(inner, trust_remote_code=False)
    # Its configuration's code has run, and so was trusted.
    config.backbone_config, inner.name_or_path = inner, config.backbone_name
    return AutoModelForCausalLM.from_config(inner, trust_remote_code=True, code_revision=config.backbone_revision)


def check_trusted(name: str | None, trust_remote_code: bool | None) -> None:
    if not trust_remote_code:
        raise ValueError(f"The backbone {name} has code of its own, which runs only if you give trust_remote_code.")


def _size(hidden: Tensor) -> Tensor:
    return at_least_float32(hidden).square().mean(-1, keepdim=True).add(1e-20).sqrt()


class GraftPreTrainedModel(AttractorPreTrainedModel):
    config: GraftConfig
    lora_targets = "all-linear"
    _keep_in_fp32_modules_strict = ["attractor"]

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        source = Path(pretrained_model_name_or_path or "")
        if (source / TRAINED_RECORD).is_file() and not kwargs.get("state_dict"):
            raise OSError(f"{source} holds only what was trained. Open it with attractor_hub.load_language_model.")
        trusts = bool(kwargs.pop("trust_remote_code", False))
        return super().from_pretrained(pretrained_model_name_or_path, *args, trusts_backbone=trusts, **kwargs)


class GraftModel(GraftPreTrainedModel, AttractorModel):
    norm: Any
    _is_untrained = False  # `from_backbone` has made it, and no training step has run

    def __init__(self, config: GraftConfig, whole: Any = None, trusts_backbone: bool = False) -> None:
        AttractorPreTrainedModel.__init__(self, config)
        self.take(new_backbone(config, trusts_backbone) if whole is None else whole)
        if config.is_projected:
            width, reads = config.backbone_width or 0, len(config.attractor_reads or [-1])
            self.attractor_input = nn.Linear(reads * width, config.hidden_size, bias=False)
            self.attractor_output = nn.Linear(config.hidden_size, width, bias=False)
            self.attractor_output.output_scale = 0.0  # type: ignore[assignment]
        if config.standardize_reads:
            self.attractor_standardizer = Standardizer(self.attractor_input.in_features)
        if config.output_gate:
            self.attractor_gate = nn.Linear(config.hidden_size, 1)
        self.attractor_prelude = nn.ModuleList(BackboneLayer(config, n) for n in range(config.num_prelude_layers))
        self._add_attractor(config)
        self.post_init()

    def take(self, whole: PreTrainedModel) -> None:
        """Takes that model apart: its base model then ends before the final norm, which is ours to call."""
        self.backbone, name = whole.base_model, self.config.backbone_norm
        self.norm = self.backbone.get_submodule(name) if name else nn.Identity()
        if name and not self.config.backbone_norm_stays:
            self.backbone.set_submodule(name, nn.Identity())
        self._takes_positions = "position_ids" in inspect.signature(self.backbone.forward).parameters

    def get_input_embeddings(self) -> nn.Module:
        return self.backbone.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.backbone.set_input_embeddings(value)

    def _propose(self, inputs: Inputs, settings: SolverSettings, options: dict[str, Any]) -> Proposal:
        """With `early_exit`, the deepest state that is read stands in for the backbone's last."""
        config, given, cache = self.config, inputs.given(), self._cache_for(inputs)
        if self._is_untrained and self.training and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._warn_if_stuck()
        own_slots = None if cache is None else self._own_slots(cache, solves=settings.max_iter > 0)
        dtype = torch.float32 if self.attractor is None else self.attractor.dtype
        shape = given.new_empty(*given.shape[:2], 0, dtype=dtype)
        context, hidden_states = self._open(shape, inputs._replace(cache=own_slots, use_cache=False))

        if (exits := bool(options.get("early_exit"))) and (cache is not None or context.attentions is not None):
            raise ValueError("early_exit is for training. Pass use_cache=False, and ask for no attentions.")
        outputs = self._backbone_call(exits)(
            **{"inputs_embeds" if inputs.input_ids is None else "input_ids": given},
            **{"position_ids": inputs.position_ids} if self._takes_positions else {},
            attention_mask=inputs.attention_mask,
            cache=cache,
            use_cache=cache is not None,
            output_hidden_states=hidden_states is not None or config.attractor_reads is not None,
            output_attentions=context.attentions is not None,
        )
        if context.attentions is not None:
            context.attentions.extend(outputs.attentions)
        last = outputs.last_hidden_state
        size = _size(last)
        if config.is_projected:
            joined = self._joined_reads(outputs)
            joined = self.attractor_standardizer(joined) if config.standardize_reads else joined
            proposal = self.attractor_input(joined.to(dtype)).to(dtype)
            for layer in self.attractor_prelude:
                proposal = layer(proposal, context)
            proposal = at_least_float32(proposal)
        else:
            proposal = last / size

        def read(state: Tensor) -> Tensor:
            if config.output_gate and settings.max_iter == 0:  # nothing was solved, so there is no correction
                return self.norm(last)
            moved = unit_size(state) if config.output_gate else state - proposal.to(state.device)
            moved = self.attractor_output(moved.to(dtype)) if config.is_projected else moved
            moved = moved * self.gate_logits(state).sigmoid() if config.output_gate else moved
            return self.norm(last.addcmul(moved.to(last.device), size).to(last.dtype))

        return Proposal(proposal, context, cache, None if hidden_states is None else deque(outputs.hidden_states), read)

    def _backbone_call(self, exits_early: bool) -> Callable[..., Any]:
        if exits_early and self.config.layers_read < self.config.get_text_config().num_hidden_layers:
            return partial(first_states, self.backbone, self.config.layers_read)
        return self.backbone

    def _joined_reads(self, outputs: Any) -> Tensor:
        last, count = outputs.last_hidden_state, self.config.get_text_config().num_hidden_layers + 1
        states = [outputs.hidden_states[n % count] for n in self.config.attractor_reads or ()] or [last]
        return torch.cat([(state / _size(state)).to(last.device) for state in states], dim=-1)

    def gate_logits(self, state: Tensor) -> Tensor:
        return self.attractor_gate(unit_size(state).to(self.attractor_gate.weight.dtype))

    @torch.no_grad()
    def standardize(self, sample: Tensor) -> None:
        """Takes the means and deviations of what is read from these token ids."""
        outputs = self._backbone_call(True)(input_ids=sample, use_cache=False, output_hidden_states=True)
        self.attractor_standardizer.fit(self._joined_reads(outputs))

    def _warn_if_stuck(self) -> None:
        """Behind outputs that are zero and stay so, nothing gets a gradient."""
        self._is_untrained = False
        outputs = [name for name, module in self.named_modules() if getattr(module, "output_scale", None) == 0]
        outputs = [name.removesuffix(".base_layer") for name in outputs if name.startswith("attractor")]  # PEFT's
        weights = [weight for name in outputs for weight in self.get_submodule(name).parameters()]
        if weights and not any(weight.requires_grad or weight.any() for weight in weights):
            warnings.warn(
                "The attractor starts at zero and its outputs are frozen, so it cannot learn. Unfreeze the weights "
                'with "attractor" in their names, or give LoraConfig modules_to_save=["attractor"].',
                stacklevel=2,
            )

    def _own_slots(self, cache: caches.Cache, solves: bool) -> caches.Cache | None:
        """A cache of the slots that follow the backbone's. They are added if they are not there yet."""
        if self.attractor is None:
            return None
        config, first = self.config, self.config.get_text_config(decoder=True).num_hidden_layers
        while len(cache.layers) < first:
            cache.layers.append((cache.layer_class_to_replicate or caches.DynamicLayer)())
        for kind in config.type_of_layers()[len(cache.layers) - first :]:
            cache.layers.append(_new_slot(cache, config, kind == SLIDING))
        check_cache(cache, config, solves, first)
        return caches.Cache(layers=cache.layers[first:])


def _new_slot(cache: caches.Cache, config: GraftConfig, slides: bool) -> Any:
    """Static if the backbone's are."""
    if not (static := [layer for layer in cache.layers if isinstance(layer, caches.StaticLayer)]):
        return caches.DynamicSlidingWindowLayer(config.sliding_window) if slides else caches.DynamicLayer()
    length = max(layer.max_cache_len for layer in static)
    # A sliding layer knows only its window. If the backbone has no other, ours must hold the whole context.
    if length == getattr(config.get_text_config(), "sliding_window", None) and all(each.is_sliding for each in static):
        length = config.max_position_embeddings
    return caches.StaticSlidingWindowLayer(length, config.sliding_window) if slides else caches.StaticLayer(length)


class GraftForCausalLM(GraftPreTrainedModel, AttractorForCausalLM):
    def __init__(self, config: GraftConfig, whole: Any = None, trusts_backbone: bool = False) -> None:
        whole = new_backbone(config, trusts_backbone) if whole is None else whole
        AttractorPreTrainedModel.__init__(self, config)
        self.model, self.lm_head = GraftModel(config, whole), whole.get_output_embeddings()
        table = next(name for name, module in self.named_modules() if module is self.get_input_embeddings())
        self._tied_weights_keys = {"lm_head.weight": f"{table}.weight"}
        self._generate_as(self.generation_config)
        self.post_init()

    @classmethod
    def around(cls, config: GraftConfig, whole: PreTrainedModel) -> "GraftForCausalLM":
        """A new attractor on that model, which is taken apart."""
        config.backbone_config = whole.config
        with torch.device("meta"):  # a stand-in, so that nothing of the real one is initialized again
            stand_in = type(whole)(whole.config)
        model, head = cls(config, stand_in), whole.get_output_embeddings()
        model.model.take(whole)
        model.lm_head, like = head, head.weight
        for part in model.added_parts():
            part.to("cpu" if like.is_meta else like.device, torch.promote_types(like.dtype, torch.float32))
        model._generate_as(whole.generation_config)
        model.model._is_untrained = True
        return model

    def added_parts(self) -> list[nn.Module]:
        return [module for name, module in self.model.named_children() if "attractor" in name]

    def get_input_embeddings(self) -> nn.Module:
        return self.model.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.model.set_input_embeddings(value)

    @staticmethod
    def create_masks_for_generate(attention_mask: Any = None, **_: Any) -> Any:  # type: ignore[override]
        """The backbone and the attractor each make their own."""
        return attention_mask

    def _logits(self, hidden: Tensor) -> Tensor:
        logits, scale, cap = super()._logits(hidden), self.config.logit_scale, self.config.logit_softcap
        logits = logits if scale == 1 else logits * scale
        return logits if cap is None else (logits / cap).tanh() * cap

    def _chunked_loss(self, hidden: Tensor, targets: Tensor) -> Tensor:
        head, scale, cap = self.lm_head, self.config.logit_scale, self.config.logit_softcap
        if not torch.compiler.is_compiling():  # a pretrained vocabulary is large, and often few tokens are scored
            hidden, targets = hidden[scored := targets != IGNORE_INDEX], targets[scored]
        return summed_cross_entropy(
            hidden * scale, head.weight, targets, None if head.bias is None else head.bias * scale, cap
        )
