"""A graft, which is an attractor on a pretrained backbone such as Llama.

The *attractor* is a few added layers that are iterated from a *proposal* c to a fixed point y*. transformers' own class
runs the backbone, up to its final norm. The attractor's *correction*, y* - c, is added before that norm:

    h = the backbone's last hidden state
    c = h / rms(h)                                      the proposal
    y* = the attractor's fixed point, from c
    logits = lm_head(norm(h + rms(h) · (y* - c)))       with the backbone's own norm and output layer

The scaling is there because a pretrained model's states are far from unit size. A new attractor moves nothing, so the
graft starts with exactly the backbone's logits.

A "projected" graft has an attractor of its own width. A learned projection then makes c from any of the backbone's
hidden states, and another projection, which starts at zero, takes the correction back. The states that go into c are
the *reads*. A *prelude* of ordinary layers may run once on c, before the attractor. An *output gate* may scale the
correction, by a learned factor for each token.

Some backbones have no final norm that can be taken out, and then the correction is added to their last hidden state as
it is. Some have further layers before the output layer, as BERT has, and those then stand where `norm` does above.

`AttractorForCausalLM.from_backbone` creates a graft, by way of `runtime/backbone.py`. The classes here inherit their
`forward`, which calls `_propose`, solves for y*, and turns that into the output with `_corrected_output`.
"""

import copy
import inspect
import warnings
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel, cache_utils
from transformers import initialization as init

from .attention import Context
from .backbones import (
    TokenCacheLayer,
    add_adapter,
    is_recurrent,
    new_causal_lm,
    renames_from_root,
    run_first_layers,
    run_on_all_tokens,
    run_with_recurrent_cache,
    separate_head,
    text_decoder,
    unquantized_layers,
)
from .cache import check_cache
from .configuration_attractor_graft import GraftConfig
from .configuration_common import SLIDING_ATTENTION
from .decoder import BackboneLayer, Inputs
from .layers import at_least_float32
from .losses import IGNORE_INDEX, summed_cross_entropy, to_unit_rms
from .modeling_attractor_lm import AttractorForCausalLM, AttractorModel, AttractorPreTrainedModel, Proposal
from .saving import TRAINED_RECORD
from .solver import SolverSettings

# A configuration of quantization lists the layers that it leaves alone under one of these names.
_EXEMPTION_LISTS = ("llm_int8_skip_modules", "modules_to_not_convert")
# transformers, PEFT and Accelerate read these attributes of a model to learn whether and how it is quantized.
_QUANTIZATION_ATTRIBUTES = (
    "hf_quantizer",
    "is_quantized",
    "quantization_method",
    "is_loaded_in_4bit",
    "is_loaded_in_8bit",
)


class GraftPreTrainedModel(AttractorPreTrainedModel):
    """This is the base class of the models with a pretrained backbone."""

    config: GraftConfig
    lora_targets = "all-linear"
    # Every module that a graft adds has one of these words in its name.
    _keep_in_fp32_modules_strict = ["attractor", "lora_A", "lora_B"]

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Loads a saved graft, with its backbone.

        Args:
            pretrained_model_name_or_path: A folder or a Hub repository.
            *args: The further arguments of `PreTrainedModel.from_pretrained`.
            **kwargs: Its keyword arguments. `trust_remote_code=True` allows a backbone with code of its own.

        Returns:
            The model.

        Raises:
            OSError: If the folder holds only the trained weights, without the backbone.
            ValueError: If the backbone has code of its own that is not trusted.
        """
        folder = Path(pretrained_model_name_or_path or "")
        if (folder / TRAINED_RECORD).is_file() and not kwargs.get("state_dict"):
            raise OSError(f"{folder} holds only what was trained. Open it with attractor_hub.load_language_model.")
        # transformers would not pass `trust_remote_code` on to the constructor, so it goes there under another name.
        trusts_backbone = bool(kwargs.pop("trust_remote_code", False))
        return super().from_pretrained(pretrained_model_name_or_path, *args, trusts_backbone=trusts_backbone, **kwargs)

    def initialize_weights(self) -> None:
        """Initializes whatever was not loaded, beginning with the backbone under its own rules.

        transformers counts a graft as custom code, and in such code it skips a module that has no weights of its own.
        Some backbones fill their layers' unsaved buffers from just such a module.
        """
        self.base_model.backbone.initialize_weights()
        super().initialize_weights()

    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        """Saves the graft with its backbone. A quantized backbone stays quantized.

        Args:
            *args: The arguments of `PreTrainedModel.save_pretrained`, of which the first is the folder.
            **kwargs: Its keyword arguments.

        Raises:
            ValueError: If the backbone has a kind of quantization that could not be loaded again.
        """
        self.record_quantization()
        # transformers would give the weights the names of their family's first checkpoints. That is not always safe.
        kwargs.setdefault("save_original_format", not self.config.is_quantized and not renames_from_root(self))
        super().save_pretrained(*args, **kwargs)

    def record_quantization(self) -> None:
        """Writes into the configuration how the backbone is quantized, if it is, so that loading can do the same.

        Loading quantizes every linear layer that the configuration does not exempt. The backbone's own list of those
        lacks the attractor, and has other names than its layers have in a graft, so the list is made anew.

        Raises:
            ValueError: If this kind of quantization cannot be saved, or has no list of layers to exempt.
        """
        quantizer = getattr(self, "hf_quantizer", None)
        if quantizer is None:
            return
        settings = copy.deepcopy(quantizer.quantization_config)
        list_names = [name for name in _EXEMPTION_LISTS if hasattr(settings, name)]
        if not list_names or not quantizer.is_serializable():
            raise ValueError(
                f"A backbone that is quantized by {type(settings).__name__} cannot be saved inside another model. "
                "Save the trained weights alone, as `attractor train --save_only_trained` does, or use bitsandbytes."
            )
        setattr(settings, list_names[0], unquantized_layers(self))
        self.config.quantization_config = settings


class GraftParts(nn.Module):
    """This base class has the parts that lead from a backbone's hidden states to the attractor, and back.

    It knows nothing of how the backbone is run, so `GraftModel` and the model for vLLM share it.
    """

    config: GraftConfig

    def _add_parts_around_attractor(self, config: GraftConfig) -> None:
        """Creates the projections, the standardizer, the gate and the prelude, as far as `config` has them."""
        if config.is_projected:
            backbone_width = config.backbone_width or 0
            num_reads = len(config.attractor_reads or [-1])
            self.attractor_input = nn.Linear(num_reads * backbone_width, config.hidden_size, bias=False)
            self.attractor_output = nn.Linear(config.hidden_size, backbone_width, bias=False)
            # `_init_weights` reads this scale, so the correction starts at zero and the model as its backbone.
            self.attractor_output.output_scale = 0.0  # type: ignore[assignment]
        if config.standardize_reads:
            self.attractor_standardizer = Standardizer(self.attractor_input.in_features)
        if config.output_gate:
            self.attractor_gate = nn.Linear(config.hidden_size, 1)
        prelude_indices = range(config.num_prelude_layers)
        self.attractor_prelude = nn.ModuleList(BackboneLayer(config, index) for index in prelude_indices)

    def gate_logits(self, state: Tensor) -> Tensor:
        """Computes the logits of the output gate, whose sigmoid is the factor on each token's correction.

        Args:
            state: (batch, length, hidden_size). A state of the attractor, such as its fixed point.

        Returns:
            (batch, length, 1).
        """
        return self.attractor_gate(to_unit_rms(state).to(self.attractor_gate.weight.dtype))

    def _projected_proposal(self, reads: Tensor, context: Context, dtype: torch.dtype) -> Tensor:
        """Projects what is read of the backbone, at unit RMS, to the attractor's width, and runs the prelude."""
        if self.config.standardize_reads:
            reads = self.attractor_standardizer(reads)
        proposal = self.attractor_input(reads.to(dtype)).to(dtype)  # The second cast undoes that of autocast.
        for layer in self.attractor_prelude:
            proposal = layer(proposal, context)
        return at_least_float32(proposal)

    def _corrected_state(
        self, last_state: Tensor, rms: Tensor, proposal: Tensor, dtype: torch.dtype, state: Tensor
    ) -> Tensor:
        """Returns h + rms(h) · correction, where h is `last_state`.

        `state` is the attractor's result for `proposal`, and `dtype` is that of the added layers.

        The correction is `state - proposal`. With `output_gate` it is instead `state` at unit RMS times a learned gate
        for each token. The gate lets the attractor overrule the backbone at some tokens and leave all others alone.
        """
        config = self.config
        correction = to_unit_rms(state) if config.output_gate else state - proposal.to(state.device)
        if config.is_projected:
            correction = self.attractor_output(correction.to(dtype))
        if config.output_gate:
            correction = correction * self.gate_logits(state).sigmoid()
        return last_state.addcmul(correction.to(last_state.device), rms).to(last_state.dtype)


class GraftModel(GraftPreTrainedModel, AttractorModel, GraftParts):
    """This is `AttractorModel` with a pretrained backbone. It has no output layer.

    Args:
        config: The graft's configuration.
        causal_lm: The model to take the backbone from, which is taken apart. None creates an untrained one.
        trusts_backbone: Whether creating the backbone may run its remote code.
    """

    norm: Any
    _is_untrained = False  # This is True from `from_backbone` until the first training step.

    def __init__(self, config: GraftConfig, causal_lm: Any = None, trusts_backbone: bool = False) -> None:
        AttractorPreTrainedModel.__init__(self, config)
        self.take_backbone(new_causal_lm(config, trusts_backbone) if causal_lm is None else causal_lm)
        self._add_parts_around_attractor(config)
        self._add_attractor(config)
        if config.backbone_lora:
            add_adapter(self.backbone, config.backbone_lora)
        self.post_init()  # type: ignore[operator]

    def take_backbone(self, causal_lm: PreTrainedModel) -> None:
        """Makes the decoder of `causal_lm` this model's backbone, and moves its final norm out to `self.norm`.

        An identity takes the norm's place, so that the correction can be added before the norm. With the
        configuration's `backbone_norm_stays`, the backbone keeps the norm too, because it also uses it earlier. If the
        configuration has a `backbone_head`, those modules become `self.norm` instead.

        Args:
            causal_lm: A language model of the backbone's class. It is changed in place.
        """
        self.backbone = text_decoder(causal_lm)
        norm_name = self.config.backbone_norm
        if norm_name:
            self.norm = self.backbone.get_submodule(norm_name)
        else:
            self.norm = separate_head(causal_lm, self.config.backbone_head or [])
        if norm_name and not self.config.backbone_norm_stays:
            self.backbone.set_submodule(norm_name, nn.Identity())
        self._backbone_takes_positions = "position_ids" in inspect.signature(self.backbone.forward).parameters
        # A backbone that runs its layers more than once has more layers in its cache than in its configuration.
        num_layers = self.config.get_text_config(decoder=True).num_hidden_layers
        self._num_backbone_cache_layers = max(num_layers, len(cache_utils.DynamicCache(config=self.config).layers))

    def get_input_embeddings(self) -> nn.Module:
        """Returns the backbone's token embeddings."""
        return self.backbone.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        """Replaces the backbone's token embeddings with `value`."""
        self.backbone.set_input_embeddings(value)

    @torch.no_grad()
    def fit_standardizer(self, input_ids: Tensor) -> None:
        """Measures the mean and the deviation of each channel that the attractor reads, for `standardize_reads`.

        Args:
            input_ids: (batch, length). Sample tokens to run the backbone on.
        """
        outputs = self._call_backbone(early_exit=True, input_ids=input_ids, use_cache=False, output_hidden_states=True)
        self.attractor_standardizer.fit(self._joined_reads(outputs))

    def _propose(self, inputs: Inputs, settings: SolverSettings, kwargs: dict[str, Any]) -> Proposal:
        """Runs the backbone, and makes the proposal from its hidden states.

        The result also has the context (positions, masks and cache) for the attractor's layers, and the function that
        turns a state of the attractor into the output. Of `settings`, only whether any iteration will run is used.

        With `early_exit=True` in `kwargs`, the backbone stops at the deepest state that the attractor reads. That
        state then stands in for the last one, which is good enough to train the attractor on `extra_losses`, since
        those look at the attractor's state and need no logits.
        """
        tokens = inputs.ids_or_embeddings()
        cache = self._cache_for(inputs)
        if cache is not None and self.config.backbone_rereads and TokenCacheLayer not in map(type, cache.layers):
            cache.layers = [TokenCacheLayer()]
        if self._is_untrained and self.training and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._warn_if_cannot_learn()

        # The added layers have a context of their own, and see only their own part of the cache.
        added_cache = None if cache is None else self._cache_of_added_layers(cache, will_solve=settings.max_iter > 0)
        # A context needs only the shape and the type.
        placeholder = tokens.new_empty(*tokens.shape[:2], 0, dtype=self._added_dtype)
        context = self._build_context(placeholder, inputs._replace(cache=added_cache, use_cache=False))
        wants_hidden_states = self._hidden_state_collector(inputs) is not None
        wants_attentions = context.attentions is not None

        early_exit = bool(kwargs.get("early_exit"))
        if early_exit and (cache is not None or wants_attentions):
            raise ValueError("early_exit is for training. Pass use_cache=False, and ask for no attentions.")
        backbone_inputs: dict[str, Any] = {"inputs_embeds" if inputs.input_ids is None else "input_ids": tokens}
        if self._backbone_takes_positions:
            positions = inputs.position_ids
            if positions is not None and self.config.backbone_first_position:
                positions = positions + self.config.backbone_first_position
            backbone_inputs["position_ids"] = positions
        if cache is not None:
            backbone_inputs["cache"] = cache
        outputs = self._call_backbone(
            early_exit,
            **backbone_inputs,
            attention_mask=inputs.attention_mask,
            use_cache=cache is not None,
            output_hidden_states=wants_hidden_states or self.config.attractor_reads is not None,
            output_attentions=wants_attentions,
        )
        if context.attentions is not None:
            context.attentions.extend(outputs.attentions)

        proposal, to_output = self._to_proposal(inputs, outputs, context, was_solved=settings.max_iter > 0)
        hidden_states = deque(outputs.hidden_states) if wants_hidden_states else None
        return Proposal(proposal, context, cache, hidden_states, to_output)

    def _to_proposal(self, inputs: Inputs, outputs: Any, context: Context, was_solved: bool) -> tuple[Tensor, Callable]:
        """Returns the proposal that the backbone's `outputs` give, and the function from a result to the output.

        `was_solved` says whether the attractor will run any iteration.
        """
        dtype = self._added_dtype
        last_state = outputs.last_hidden_state
        rms = token_rms(last_state)
        if self.config.is_projected:
            proposal = self._projected_proposal(self._joined_reads(outputs), context, dtype)
        else:
            proposal = last_state / rms
        return proposal, partial(self._corrected_output, last_state, rms, proposal, dtype, was_solved)

    @property
    def _added_dtype(self) -> torch.dtype:
        """This is the type of the layers that the graft adds."""
        return torch.float32 if self.attractor is None else self.attractor.dtype

    def _call_backbone(self, early_exit: bool, **inputs: Any) -> Any:
        """Calls the backbone. With `early_exit`, only those layers run that the proposal depends on."""
        if early_exit and self.config.layers_read < self.config.get_text_config().num_hidden_layers:
            return run_first_layers(self.backbone, self.config.layers_read, inputs)
        cache = inputs.get("cache")
        if cache is not None and self.config.backbone_rereads:
            return run_on_all_tokens(self.backbone, cache.layers[0], inputs)
        if cache is not None and any(map(is_recurrent, cache.layers)):
            return run_with_recurrent_cache(self.backbone, cache.layers[: self._num_backbone_cache_layers], inputs)
        return self.backbone(**inputs)

    def _joined_reads(self, outputs: Any) -> Tensor:
        """Returns the hidden states that `attractor_reads` names, each at unit RMS, side by side."""
        last_state = outputs.last_hidden_state
        if self.config.attractor_reads:
            # Negative indices count from the end of the whole backbone, also after an early exit.
            num_states = self.config.get_text_config().num_hidden_layers + 1
            states = [outputs.hidden_states[index % num_states] for index in self.config.attractor_reads]
        else:
            states = [last_state]
        return torch.cat([(state / token_rms(state)).to(last_state.device) for state in states], dim=-1)

    def _corrected_output(
        self, last_state: Tensor, rms: Tensor, proposal: Tensor, dtype: torch.dtype, was_solved: bool, state: Tensor
    ) -> Tensor:
        """Returns the backbone's final norm of `_corrected_state`, which has the arguments of the same names.

        `state` is the attractor's result, and `_propose` binds the other arguments. `was_solved` says whether the
        attractor ran any iteration. If it did not, a model with an output gate makes no correction.
        """
        if self.config.output_gate and not was_solved:
            return self.norm(last_state)
        return self.norm(self._corrected_state(last_state, rms, proposal, dtype, state))

    def _cache_of_added_layers(self, cache: cache_utils.Cache, will_solve: bool) -> cache_utils.Cache | None:
        """Returns a view of the cache's layers after the backbone's. It appends them if they are not there yet.

        The added layers are the prelude's and the attractor's, and without an attractor the result is None. With
        `will_solve`, this raises if the cache is of a kind that the attractor cannot use.
        """
        if self.attractor is None:
            return None
        config = self.config
        first_added = 1 if config.backbone_rereads else self._num_backbone_cache_layers
        # A cache that was made without a configuration gains its layers only as they are used.
        while len(cache.layers) < first_added:
            layer_class = cache.layer_class_to_replicate or cache_utils.DynamicLayer
            cache.layers.append(layer_class())
        num_present = len(cache.layers) - first_added
        for layer_type in config.type_of_layers()[num_present:]:
            cache.layers.append(_new_cache_layer(cache, config, is_sliding=layer_type == SLIDING_ATTENTION))
        check_cache(cache, config, will_solve, first_added)
        return cache_utils.Cache(layers=cache.layers[first_added:])

    def _warn_if_cannot_learn(self) -> None:
        """Warns once if all output projections that start at zero are frozen, since no gradient gets past those."""
        self._is_untrained = False
        weights: list[Tensor] = []
        for name, module in self.named_modules():
            if name.startswith("attractor") and getattr(module, "output_scale", None) == 0:
                # PEFT wraps a layer as `base_layer`, and the adapter around it can learn in its place.
                weights.extend(self.get_submodule(name.removesuffix(".base_layer")).parameters())
        if weights and not any(weight.requires_grad or weight.any() for weight in weights):
            warnings.warn(
                "The attractor starts at zero and its outputs are frozen, so it cannot learn. Unfreeze the weights "
                'with "attractor" in their names, or give LoraConfig modules_to_save=["attractor"].',
                stacklevel=2,
            )


class GraftForCausalLM(GraftPreTrainedModel, AttractorForCausalLM):
    """This is `AttractorForCausalLM` with a pretrained backbone, and with that backbone's output layer.

    Args:
        config: The graft's configuration.
        causal_lm: The model to take the backbone and the output layer from. None creates an untrained one.
        trusts_backbone: Whether creating the backbone may run its remote code.
    """

    _base_model_class = GraftModel

    def __init__(self, config: GraftConfig, causal_lm: Any = None, trusts_backbone: bool = False) -> None:
        if causal_lm is None:
            causal_lm = new_causal_lm(config, trusts_backbone)
        AttractorPreTrainedModel.__init__(self, config)
        head = causal_lm.get_output_embeddings()
        self.model = self._base_model_class(config, causal_lm)
        self.lm_head = head
        # Each family of backbones has its own name for the embeddings.
        embeddings = self.get_input_embeddings()
        embeddings_name = next(name for name, module in self.named_modules() if module is embeddings)
        self._tied_weights_keys = {"lm_head.weight": f"{embeddings_name}.weight"}
        # This copies the settings without their private fields, one of which would make loading drop saved solver
        # arguments.
        self._adopt_generation_config(self.generation_config)
        self.post_init()

    @classmethod
    def from_causal_lm(cls, config: GraftConfig, causal_lm: PreTrainedModel) -> "GraftForCausalLM":
        """Puts a new attractor on a model that has its weights already.

        Args:
            config: The graft's configuration, with `backbone_norm` and the fields for the logits filled in.
            causal_lm: The pretrained model. It is taken apart, and cannot be used by itself afterwards.

        Returns:
            The graft. What it adds is in float32 or wider, on the device of the output layer.
        """
        config.backbone_config = causal_lm.config
        head = causal_lm.get_output_embeddings()
        # The constructor initializes every weight. So it gets an empty stand-in, which is then replaced.
        with torch.device("meta"):
            stand_in = type(causal_lm)(causal_lm.config)
        model = cls(config, stand_in)
        model.model.take_backbone(causal_lm)
        model.lm_head = head
        for name in _QUANTIZATION_ATTRIBUTES:
            if hasattr(causal_lm, name):
                setattr(model, name, getattr(causal_lm, name))

        head_weight = model.lm_head.weight
        device = "cpu" if head_weight.is_meta else head_weight.device  # An offloaded weight is on the meta device.
        for module in model.added_parts():
            module.to(device, torch.promote_types(head_weight.dtype, torch.float32))
        model._adopt_generation_config(causal_lm.generation_config)
        model.model._is_untrained = True
        return model

    def adjust_generation_fn(self, *args: Any, **kwargs: Any) -> None:
        """Loads the saved settings of generation, for `from_pretrained`.

        Args:
            *args: The arguments of transformers' method of this name.
            **kwargs: Its keyword arguments. It takes any that it does not know for settings of generation.
        """
        super().adjust_generation_fn(*args, **kwargs)
        vars(self.generation_config).pop("trusts_backbone", None)

    def added_parts(self) -> list[nn.Module]:
        """Returns the modules that the graft adds to its backbone."""
        return [module for name, module in self.model.named_children() if "attractor" in name]

    def get_input_embeddings(self) -> nn.Module:
        """Returns the backbone's token embeddings."""
        return self.model.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        """Replaces the backbone's token embeddings with `value`."""
        self.model.set_input_embeddings(value)

    @staticmethod
    def create_masks_for_generate(attention_mask: Any = None, **_: Any) -> Any:  # type: ignore[override]
        """Builds no mask for a static cache, because the backbone and the attractor each build their own.

        Args:
            attention_mask: The 2-D padding mask.
            **_: The other arguments that `generate` passes, which are ignored.

        Returns:
            The padding mask, unchanged.
        """
        return attention_mask

    def _logits(self, hidden: Tensor) -> Tensor:
        """Applies the output layer, and then the backbone's scale and soft cap."""
        logits = super()._logits(hidden)
        if self.config.logit_scale != 1:
            logits = logits * self.config.logit_scale
        cap = self.config.logit_softcap
        return logits if cap is None else (logits / cap).tanh() * cap

    def _chunked_loss(self, hidden: Tensor, target_ids: Tensor) -> Tensor:
        """Returns the summed cross-entropy of what `_logits` gives, without ever holding all logits."""
        if not torch.compiler.is_compiling():
            # A pretrained vocabulary is large, and often only a few tokens are scored.
            is_scored = target_ids != IGNORE_INDEX
            hidden = hidden[is_scored]
            target_ids = target_ids[is_scored]
        scale = self.config.logit_scale
        bias = None if self.lm_head.bias is None else self.lm_head.bias * scale
        return summed_cross_entropy(hidden * scale, self.lm_head.weight, target_ids, bias, self.config.logit_softcap)


# ---------------------------------------------------------------------------------------------------------------------
# The cache of the added layers
# ---------------------------------------------------------------------------------------------------------------------


def _new_cache_layer(cache: cache_utils.Cache, config: GraftConfig, is_sliding: bool) -> Any:
    """Creates a layer of the cache for one added layer of the model. It is static if those of the backbone are."""
    static_layers = [layer for layer in cache.layers if isinstance(layer, cache_utils.StaticLayer)]
    if not static_layers:
        if is_sliding:
            return cache_utils.DynamicSlidingWindowLayer(config.sliding_window)
        return cache_utils.DynamicLayer()

    length = max(layer.max_cache_len for layer in static_layers)
    # A sliding layer knows only its window. If the backbone has no other kind, ours must hold the whole context.
    backbone_window = getattr(config.get_text_config(), "sliding_window", None)
    if length == backbone_window and all(layer.is_sliding for layer in static_layers):
        length = config.max_position_embeddings
    if is_sliding:
        return cache_utils.StaticSlidingWindowLayer(length, config.sliding_window)
    return cache_utils.StaticLayer(length)


# ---------------------------------------------------------------------------------------------------------------------
# Scaling the backbone's hidden states
# ---------------------------------------------------------------------------------------------------------------------

_MAX_DEVIATIONS = 6.0  # A channel is clipped at this many standard deviations from its mean.
# This is the norm of a whole standardized vector. If each channel had unit size, Adam would soon make their projection
# drown out all that the layers add to it.
_STANDARDIZED_NORM = 3.6


class Standardizer(nn.Module):
    """Shifts and scales each channel by fixed statistics, and clips outliers.

    A few channels hold most of a pretrained hidden state, and most of what they hold is the same for every token.

    Args:
        width: The number of channels.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mean = nn.Buffer(torch.zeros(width))
        self.deviation = nn.Buffer(torch.ones(width))

    def reset_parameters(self) -> None:
        """Sets every mean to 0, and every standard deviation to 1."""
        init.zeros_(self.mean)
        init.ones_(self.deviation)

    def fit(self, sample: Tensor) -> None:
        """Takes the mean and the standard deviation of each channel from a sample of the shape (..., width)."""
        deviation, mean = torch.std_mean(sample.flatten(0, -2), dim=0)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation.clamp_min(1e-6))

    def forward(self, states: Tensor) -> Tensor:
        """Returns the standardized states, in the shape of `states`, which is (..., width)."""
        standardized = ((states - self.mean) / self.deviation).clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
        return standardized * (_STANDARDIZED_NORM * states.shape[-1] ** -0.5)


def token_rms(hidden: Tensor) -> Tensor:
    """Returns the root mean square of each token in `hidden` as (batch, length, 1). It is never 0."""
    return at_least_float32(hidden).square().mean(-1, keepdim=True).add(1e-20).sqrt()
