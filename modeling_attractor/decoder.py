"""What the language model and its baselines do alike: initial weights, inputs, the cache, the head and the loss."""

import warnings
from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import GenerationMixin
from transformers import initialization as init
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_utils import slice_logits_to_keep

from .attention import AttractorAttention, Collected, Context
from .configuration_common import DecoderConfig
from .generation import GenerationInContext
from .layers import MLP, MLP_SCALE, RMSNorm, at_least_float32, project
from .losses import IGNORE_INDEX, summed_cross_entropy
from .saving import ReplacingModel


class Block(nn.Module):
    """The parts of a pre-norm block. The kinds of layer differ in how they add its branches."""

    def __init__(self, config: DecoderConfig, layer_idx: int, output_scale: float = 0.0) -> None:
        super().__init__()
        self.input_layernorm = RMSNorm(config)
        self.self_attn = AttractorAttention(config, layer_idx)
        self.post_attention_layernorm = RMSNorm(config)
        self.mlp = MLP(config)
        # transformers initializes custom models leaf by leaf, so the leaves must know their role.
        self.self_attn.o_proj.output_scale = self.mlp.down_proj.output_scale = output_scale  # type: ignore[assignment]


class BackboneLayer(Block, GradientCheckpointingLayer):
    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        hidden = hidden + self.self_attn(self.input_layernorm(hidden), context)
        return hidden.add(self.mlp(self.post_attention_layernorm(hidden)), alpha=MLP_SCALE)


# What a pipeline asks for unless the model names a length. A context no longer than this could never hold it.
_PIPELINE_NEW_TOKENS = 256


def name_lora_targets(model_type: str, targets: str | list[str]) -> None:
    """PEFT finds a model's default targets only in this table of its own."""
    try:
        from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING as defaults
    except ImportError:
        return
    defaults.setdefault(model_type, targets)


class Inputs(NamedTuple):
    """The arguments that every `forward` here shares."""

    input_ids: Tensor | None
    attention_mask: Any
    position_ids: Tensor | None
    cache: Cache | None
    inputs_embeds: Tensor | None
    use_cache: bool | None
    output_attentions: bool | None
    output_hidden_states: bool | None

    def given(self) -> Tensor:
        """The token ids or the embeddings."""
        given = self.inputs_embeds if self.input_ids is None else self.input_ids
        if given is None or (self.input_ids is not None and self.inputs_embeds is not None):
            raise ValueError("Pass exactly one of input_ids and inputs_embeds.")
        if given.numel() == 0:
            raise ValueError("The input is empty. Pass a prompt of at least one token.")
        if given.ndim != (3 if self.input_ids is None else 2):
            raise ValueError(f"The input must start with (batch, length), but has shape {tuple(given.shape)}.")
        return given


class Decoder(ReplacingModel):
    base_model_prefix = "model"
    lora_targets: str | list[str] = ["q_proj", "k_proj", "v_proj", "o_proj", "up_proj", "down_proj"]
    supports_gradient_checkpointing = True
    _skip_keys_device_placement = ["cache"]
    _supports_sdpa = _supports_flex_attn = _supports_flash_attn = True

    def __init__(self, config: DecoderConfig) -> None:
        config.check()  # `from_pretrained` sets its overrides after the configuration has checked itself
        super().__init__(config)
        name_lora_targets(config.model_type, self.lora_targets)

    def _init_weights(self, module: nn.Module) -> None:
        std = self.config.init_std
        if isinstance(module, nn.Linear | nn.Embedding):
            weight = module.weight
            if getattr(module, "bias", None) is not None:
                init.zeros_(module.bias)
            if (scale := getattr(module, "output_scale", None)) is not None:
                init.normal_(weight, std=std * scale)
            elif not weight.is_meta:
                # QR has no kernel for half precision, or for MPS.
                matrix = torch.empty_like(weight, dtype=torch.float32, device="cpu" if weight.is_mps else None)
                init.copy_(weight, nn.init.orthogonal_(matrix, gain=std * max(weight.shape) ** 0.5))
        elif callable(reset := getattr(module, "reset_parameters", None)):
            # This runs after loading too, and only transformers' `init` knows to spare a weight that was loaded.
            before = [(weight, weight.detach().clone()) for weight in module.parameters()]
            reset()
            for weight, old in before:
                new = weight.detach().clone()
                weight.data.copy_(old)
                init.copy_(weight, new)
        elif unsaved := dict(module.named_buffers(recurse=False)).keys() - module.state_dict().keys():
            message = f"{type(module).__name__}.{min(unsaved)} is not saved, and loading leaves it unset."
            warnings.warn(f"{message} Fill it in that class's reset_parameters().", stacklevel=2)

    def _embed(self, inputs: Inputs) -> Tensor:
        return inputs.given() if inputs.input_ids is None else self.embed_tokens(inputs.given())

    def _open(self, hidden: Tensor, inputs: Inputs) -> tuple[Context, Collected | None]:
        """The layers' context, and a collector of hidden states if they are wanted."""
        config, (_, mask, position_ids, cache, _, _, attentions, hidden_states) = self.config, inputs
        attentions = config.output_attentions if attentions is None else attentions
        hidden_states = config.output_hidden_states if hidden_states is None else hidden_states
        if attentions and config._attn_implementation != "eager":
            raise ValueError("Only eager attention returns its weights. Load with attn_implementation='eager'.")
        if torch.compiler.is_exporting() and position_ids is not None and mask is None and cache is None:
            raise ValueError("An exported model cannot keep packed documents apart. Export it without position_ids.")
        context = Context.build(config, hidden, mask, position_ids, cache)
        self._check_context(hidden.shape[1], position_ids, cache)
        context = context._replace(cache=self._cache_for(inputs), attentions=deque() if attentions else None)
        return context, deque() if hidden_states else None

    def _cache_for(self, inputs: Inputs) -> Cache | None:
        if self.gradient_checkpointing and self.training and torch.is_grad_enabled():
            if inputs.cache is not None:
                raise ValueError("Activation checkpointing cannot train through a cache. Drop one of the two.")
            return None
        wanted = self.config.use_cache and not self.training if inputs.use_cache is None else inputs.use_cache
        return DynamicCache(config=self.config) if inputs.cache is None and wanted else inputs.cache

    def _check_context(self, length: int, position_ids: Tensor | None, cache: Cache | None) -> None:
        # A graph cannot raise. `generate` stops at the context by itself.
        if torch.compiler.is_exporting() or (length == 1 and torch.compiler.is_compiling()):
            return
        context = self.config.max_position_embeddings
        # Padding and packing make rows longer than their positions. Reading those stalls the device, so it comes last.
        if (length if cache is None else sum(cache.get_mask_sizes(length, 0))) > context:
            past = 0 if cache is None else cache.get_seq_length()
            if (needed := int(past + length if position_ids is None else position_ids.max() + 1)) > context:
                raise ValueError(
                    f"The sequence has reached {needed} tokens, past the model's context of {context} "
                    "(max_position_embeddings). Shorten the input or lower max_new_tokens."
                )


class DecoderForCausalLM(Decoder, GenerationInContext, GenerationMixin):
    """A subclass adds `model` and `lm_head`."""

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: DecoderConfig) -> None:
        super().__init__(config)
        if config.max_position_embeddings <= _PIPELINE_NEW_TOKENS:
            self.generation_config.max_length = config.max_position_embeddings

    def _targets(self, labels: Tensor | None, kwargs: dict[str, Any], skip_logits: bool) -> tuple[Any, Any]:
        """The next tokens and what to divide their summed loss by, or None twice. Takes its own out of `kwargs`."""
        targets, items = kwargs.pop("shift_labels", None), kwargs.pop("num_items_in_batch", None)
        if targets is None and labels is not None:
            targets = F.pad(labels[..., 1:], (0, 1), value=IGNORE_INDEX)
        if targets is not None:
            return targets, torch.as_tensor((targets != IGNORE_INDEX).sum() if items is None else items).clamp_min(1)
        if skip_logits:
            raise ValueError("skip_logits=True leaves only the loss, so it needs labels.")
        return None, None

    def _decode(
        self, hidden: Tensor, targets: Tensor | None, items: Tensor, logits_to_keep: int | Tensor, skip_logits: bool
    ) -> tuple[Tensor | None, Any]:
        """The logits and the loss. Either may be None."""
        logits = None if skip_logits else self._logits(slice_logits_to_keep(hidden, logits_to_keep))
        if targets is None:
            return logits, None
        loss = self._summed_loss(hidden, logits if isinstance(logits_to_keep, int) else None, targets)
        return logits, loss / items.to(loss)

    def _logits(self, hidden: Tensor) -> Tensor:
        return project(self.lm_head, hidden)

    def _chunked_loss(self, hidden: Tensor, targets: Tensor) -> Tensor:
        return summed_cross_entropy(hidden, self.lm_head.weight, targets)

    def _summed_loss(self, hidden: Tensor, logits: Tensor | None, targets: Tensor) -> Tensor:
        if logits is None or logits.shape[:2] != targets.shape:
            # An adapter or a quantized head is more than its weight, and an offloaded one has none outside its call.
            if type(self.lm_head) is nn.Linear and not (weight := self.lm_head.weight).is_meta:
                return self._chunked_loss(hidden.to(weight.device), targets.to(weight.device))
            logits = self._logits(hidden)
        logits = at_least_float32(logits).flatten(0, 1)
        return F.cross_entropy(logits, targets.flatten().to(logits.device), ignore_index=IGNORE_INDEX, reduction="sum")
