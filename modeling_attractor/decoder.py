"""What the Attractor language model and its baselines have in common.

- `PreNormLayer` holds the parts of a Transformer layer, and `BackboneLayer` is the plain layer made of them.
- `Decoder` is the base of every model. It initializes the weights, and turns the `Inputs` of a forward pass into
  embeddings and a `Context` for the layers.
- `DecoderForCausalLM` adds the output layer and the cross-entropy loss.

The *backbone* is the ordinary Transformer in an Attractor model. The *baselines* are a plain Transformer and a looped
one. A `Context` holds the rotary positions, the attention masks and the cache of one forward pass.
"""

import warnings
from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize
from transformers import GenerationMixin
from transformers import initialization as init
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_utils import slice_logits_to_keep

from .attention import AttractorAttention, Collector, Context
from .configuration_common import DecoderConfig
from .generation import DecoderGenerationMixin
from .layers import MLP, MLP_SCALE, RMSNorm, at_least_float32, project
from .losses import IGNORE_INDEX, summed_cross_entropy
from .saving import ReplacingModel

# A pipeline asks for this many new tokens unless the model names a length. So a model whose context is no longer than
# this, and could never hold them, names its context as its `max_length`.
_PIPELINE_NEW_TOKENS = 256


class PreNormLayer(nn.Module):
    """Holds the parts of a pre-norm Transformer layer. Each subclass says in its `forward` how they are added up.

    Args:
        config: The model's configuration.
        layer_idx: The layer's index among all layers of the model, which is also its index in the cache.
        output_scale: A factor on the initial weights of both output projections. With 0, the layer starts as the
            identity.
    """

    def __init__(self, config: DecoderConfig, layer_idx: int, output_scale: float = 0.0) -> None:
        super().__init__()
        self.input_layernorm = RMSNorm(config)
        self.self_attn = AttractorAttention(config, layer_idx)
        self.post_attention_layernorm = RMSNorm(config)
        self.mlp = MLP(config)
        # transformers initializes each leaf module by itself, so the projections must carry their own scale.
        self.self_attn.o_proj.output_scale = output_scale  # type: ignore[assignment]
        self.mlp.down_proj.output_scale = output_scale  # type: ignore[assignment]


class BackboneLayer(PreNormLayer, GradientCheckpointingLayer):
    """This is an ordinary Transformer layer, which runs once in each forward pass."""

    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        """Adds the attention and the MLP to the input.

        Args:
            hidden: (batch, length, hidden_size).
            context: The positions, the masks and the cache.

        Returns:
            The new hidden states, in the same shape.
        """
        hidden = hidden + self.self_attn(self.input_layernorm(hidden), context)
        # `MLP_SCALE` halves the MLP's output.
        return hidden.add(self.mlp(self.post_attention_layernorm(hidden)), alpha=MLP_SCALE)


class Inputs(NamedTuple):
    """These are the arguments that the `forward` of every model here takes, with their meanings in transformers.

    Args:
        input_ids: (batch, length), or None if there are `inputs_embeds`.
        attention_mask: None, a 2-D padding mask, a 4-D mask, or a dict with a mask for each type of layer.
        position_ids: (batch or 1, length), or None. With no mask or cache, a document begins where they restart.
        cache: The key-value cache of the earlier tokens, or None.
        inputs_embeds: (batch, length, width), or None if there are `input_ids`.
        use_cache: Whether to make a cache if none was passed. None follows the configuration, except in training.
        output_attentions: Whether to return the attention weights. None follows the configuration.
        output_hidden_states: Whether to return the hidden states. None follows the configuration.
    """

    input_ids: Tensor | None
    attention_mask: Any
    position_ids: Tensor | None
    cache: Cache | None
    inputs_embeds: Tensor | None
    use_cache: bool | None
    output_attentions: bool | None
    output_hidden_states: bool | None

    def ids_or_embeddings(self) -> Tensor:
        """Returns whichever of `input_ids` and `inputs_embeds` was passed.

        Raises:
            ValueError: If both or neither were passed, or if the input is empty or has the wrong number of dimensions.
        """
        has_ids = self.input_ids is not None
        tensor = self.input_ids if has_ids else self.inputs_embeds
        if tensor is None or (has_ids and self.inputs_embeds is not None):
            raise ValueError("Pass exactly one of input_ids and inputs_embeds.")
        if tensor.numel() == 0:
            raise ValueError("The input is empty. Pass a prompt of at least one token.")
        if tensor.ndim != (2 if has_ids else 3):
            raise ValueError(f"The input must start with (batch, length), but has shape {tuple(tensor.shape)}.")
        return tensor


class Decoder(ReplacingModel):
    """This is the base class of the language models, with or without an output layer.

    Its own base makes `save_pretrained` and `push_to_hub` replace the whole of an older model.

    Args:
        config: The model's configuration.

    Raises:
        ValueError: If the configuration has an impossible value.
    """

    base_model_prefix = "model"
    # PEFT adapts these modules if a `LoraConfig` names none.
    lora_targets: str | list[str] = ["q_proj", "k_proj", "v_proj", "o_proj", "up_proj", "down_proj"]
    supports_gradient_checkpointing = True
    _skip_keys_device_placement = ["cache"]
    _supports_sdpa = True
    _supports_flex_attn = True
    _supports_flash_attn = True

    def __init__(self, config: DecoderConfig) -> None:
        config.check()  # `from_pretrained` sets its overrides after the configuration has checked itself.
        super().__init__(config)
        _register_lora_targets(config.model_type, self.lora_targets)

    def _init_weights(self, module: nn.Module) -> None:
        """Initializes one module. transformers calls this for each module, also after it has loaded weights."""
        if isinstance(module, nn.Linear | nn.Embedding):
            _init_matrix(module, self.config.init_std)
        elif callable(getattr(module, "reset_parameters", None)):
            _reset_unless_loaded(module)
        else:
            _warn_of_unsaved_buffers(module)

    def _embed(self, inputs: Inputs) -> Tensor:
        """Returns the embeddings of the input, as (batch, length, hidden_size)."""
        tensor = inputs.ids_or_embeddings()
        return tensor if inputs.input_ids is None else self.embed_tokens(tensor)

    def _build_context(self, hidden: Tensor, inputs: Inputs) -> Context:
        """Checks the inputs, and returns the context that all layers share, with a new cache if one is wanted."""
        config = self.config
        wants_attentions = config.output_attentions if inputs.output_attentions is None else inputs.output_attentions
        if wants_attentions and config._attn_implementation != "eager":
            raise ValueError("Only eager attention returns its weights. Load with attn_implementation='eager'.")
        may_be_packed = inputs.position_ids is not None and inputs.attention_mask is None and inputs.cache is None
        if may_be_packed and torch.compiler.is_exporting():
            raise ValueError("An exported model cannot keep packed documents apart. Export it without position_ids.")

        context = Context.build(config, hidden, inputs.attention_mask, inputs.position_ids, inputs.cache)
        self._check_length(hidden.shape[1], inputs.position_ids, inputs.cache)
        attentions: Collector | None = deque() if wants_attentions else None
        # torch 2.11 cannot compile a function that returns the result of `context._replace`.
        cache = self._cache_for(inputs)
        return Context(context.cos, context.sin, context.layer_types, context.masks, cache, attentions)

    def _hidden_state_collector(self, inputs: Inputs) -> Collector | None:
        """Returns an empty deque for the layers' outputs if the call or the configuration asks for those, or None."""
        is_wanted = inputs.output_hidden_states
        if is_wanted is None:
            is_wanted = self.config.output_hidden_states
        return deque() if is_wanted else None

    def _cache_for(self, inputs: Inputs) -> Cache | None:
        """Returns the caller's cache, or a new one if the call should have one, or None."""
        if self.gradient_checkpointing and self.training and torch.is_grad_enabled():
            if inputs.cache is not None:
                raise ValueError("Activation checkpointing cannot train through a cache. Drop one of the two.")
            return None
        if inputs.cache is not None:
            return inputs.cache
        is_wanted = inputs.use_cache
        if is_wanted is None:
            is_wanted = self.config.use_cache and not self.training
        return DynamicCache(config=self.config) if is_wanted else None

    def _check_length(self, length: int, position_ids: Tensor | None, cache: Cache | None) -> None:
        """Raises a ValueError if `length` new tokens take a sequence past `max_position_embeddings`."""
        # A compiled graph cannot raise, and `generate` stops at the limit by itself.
        if torch.compiler.is_exporting() or (length == 1 and torch.compiler.is_compiling()):
            return
        limit = self.config.max_position_embeddings
        num_columns = length if cache is None else sum(cache.get_mask_sizes(length, 0))
        if num_columns <= limit:
            return

        # Padding and packing make a row longer than its positions. Reading those makes the host wait, so it comes last.
        if position_ids is not None:
            num_tokens = int(position_ids.max() + 1)
        else:
            num_tokens = length if cache is None else int(cache.get_seq_length() + length)
        if num_tokens > limit:
            raise ValueError(
                f"The sequence has reached {num_tokens} tokens, past the model's context of {limit} "
                "(max_position_embeddings). Shorten the input or lower max_new_tokens."
            )


class Targets(NamedTuple):
    """The targets of a forward pass say what its loss is computed against.

    Args:
        token_ids: (batch, length). The token that each position should predict, or -100 where nothing is scored.
        divisor: The number by which the summed loss is divided. It is at least 1.
    """

    token_ids: Tensor
    divisor: Tensor


class DecoderForCausalLM(Decoder, DecoderGenerationMixin, GenerationMixin):
    """This is the base class of the language models with an output layer. A subclass adds `model` and `lm_head`.

    Args:
        config: The model's configuration.
    """

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: DecoderConfig) -> None:
        super().__init__(config)
        if config.max_position_embeddings <= _PIPELINE_NEW_TOKENS:
            self.generation_config.max_length = config.max_position_embeddings

    def _pop_targets(self, labels: Tensor | None, kwargs: dict[str, Any], skip_logits: bool) -> Targets | None:
        """Returns the targets of the loss, or None if there are no labels.

        This removes two of a trainer's arguments from `kwargs`. `shift_labels` are labels that are already moved one
        position to the left. `num_items_in_batch` counts the scored tokens of all accumulated batches, and replaces
        this batch's count as the divisor. `skip_logits` asks for the loss alone, and so is refused without labels.
        """
        token_ids = kwargs.pop("shift_labels", None)
        divisor = kwargs.pop("num_items_in_batch", None)
        if token_ids is None and labels is not None:
            token_ids = F.pad(labels[..., 1:], (0, 1), value=IGNORE_INDEX)
        if token_ids is None:
            if skip_logits:
                raise ValueError("skip_logits=True leaves only the loss, so it needs labels.")
            return None
        if divisor is None:
            divisor = (token_ids != IGNORE_INDEX).sum()
        return Targets(token_ids, torch.as_tensor(divisor).clamp_min(1))

    def _logits_and_loss(
        self, hidden: Tensor, targets: Targets | None, logits_to_keep: int | Tensor, skip_logits: bool
    ) -> tuple[Tensor | None, Any]:
        """Returns the logits unless they are skipped, and the cross-entropy if there are targets.

        `hidden` is the output layer's input. `logits_to_keep` is the number of last positions that get logits, with 0
        for all, or a tensor of their indices. The loss covers every position in either case.
        """
        logits = None if skip_logits else self._logits(slice_logits_to_keep(hidden, logits_to_keep))
        if targets is None:
            return logits, None
        # Logits that were picked by a tensor of indices may be in any order, so the loss cannot reuse them.
        reusable_logits = logits if isinstance(logits_to_keep, int) else None
        loss = self._summed_loss(hidden, reusable_logits, targets.token_ids)
        return logits, loss / targets.divisor.to(loss)

    def _logits(self, hidden: Tensor) -> Tensor:
        """Applies the output layer.

        `project` is the layer's ordinary call, made faster for one decoded token on a CPU.
        """
        return project(self.lm_head, hidden)

    def _summed_loss(self, hidden: Tensor, logits: Tensor | None, target_ids: Tensor) -> Tensor:
        """Returns the summed cross-entropy: from `logits` if they cover every position, or else from `hidden`."""
        if logits is None or logits.shape[:2] != target_ids.shape:
            # The chunked loss uses only the weight. An adapter or a quantized layer is more than its weight, and an
            # offloaded layer has no weight outside its own call.
            is_plain_layer = parametrize.type_before_parametrizations(self.lm_head) is nn.Linear
            if is_plain_layer and not self.lm_head.weight.is_meta:
                device = self.lm_head.weight.device
                return self._chunked_loss(hidden.to(device), target_ids.to(device))
            logits = self._logits(hidden)
        logits = at_least_float32(logits).flatten(0, 1)
        target_ids = target_ids.flatten().to(logits.device)
        return F.cross_entropy(logits, target_ids, ignore_index=IGNORE_INDEX, reduction="sum")

    def _chunked_loss(self, hidden: Tensor, target_ids: Tensor) -> Tensor:
        """Returns the summed cross-entropy without ever holding all logits."""
        return summed_cross_entropy(hidden, self.lm_head.weight, target_ids)


def _register_lora_targets(model_type: str, targets: str | list[str]) -> None:
    """Tells PEFT, if it is installed, which modules LoRA adapts by default. It looks only in a table of its own."""
    try:
        from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING as default_targets
    except ImportError:
        return
    default_targets.setdefault(model_type, targets)


def _init_matrix(module: nn.Linear | nn.Embedding, std: float) -> None:
    """Makes the weight orthogonal with entries of size `std`, or normal if the module has an `output_scale`.

    A layer's two output projections have an `output_scale`, which multiplies `std`. Any bias becomes zero.
    """
    bias = getattr(module, "bias", None)
    if bias is not None:
        init.zeros_(bias)
    weight = module.weight
    output_scale = getattr(module, "output_scale", None)
    if output_scale is not None:
        init.normal_(weight, std=std * output_scale)
    elif not weight.is_meta:
        # The QR decomposition has no kernel for half precision, or for MPS.
        matrix = torch.empty_like(weight, dtype=torch.float32, device="cpu" if weight.is_mps else None)
        init.copy_(weight, nn.init.orthogonal_(matrix, gain=std * max(weight.shape) ** 0.5))


def _reset_unless_loaded(module: Any) -> None:
    """Calls the module's `reset_parameters`, but leaves each weight as it is that was loaded from a file."""
    weights = list(module.parameters())
    old_values = [weight.detach().clone() for weight in weights]
    module.reset_parameters()
    # Only transformers' `init` knows which weights were loaded. So the reset is undone, and repeated through `init`.
    for weight, old_value in zip(weights, old_values, strict=True):
        new_value = weight.detach().clone()
        weight.data.copy_(old_value)
        init.copy_(weight, new_value)


def _warn_of_unsaved_buffers(module: nn.Module) -> None:
    """Warns if a module without `reset_parameters` has a buffer that is not saved, and so is garbage after loading."""
    buffer_names = {name for name, _ in module.named_buffers(recurse=False)}
    unsaved = buffer_names - module.state_dict().keys()
    if unsaved:
        warnings.warn(
            f"{type(module).__name__}.{min(unsaved)} is not saved, and loading leaves it unset. "
            "Fill it in that class's reset_parameters().",
            stacklevel=3,
        )
