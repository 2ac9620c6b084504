"""What the language model and its baselines do alike: initial weights, inputs, the cache, the head and the loss."""

import warnings
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import GenerationConfig, GenerationMixin, PreTrainedModel
from transformers import initialization as init
from transformers.cache_utils import Cache, DynamicCache
from transformers.masking_utils import create_causal_mask, create_sliding_window_causal_mask
from transformers.modeling_utils import slice_logits_to_keep

from .attention_kernels import takes_tables
from .configuration_decoder import DecoderConfig
from .layers import Collected, Positions, RMSNorm, at_least_float32
from .loss import IGNORE_INDEX, summed_cross_entropy
from .masks import STRETCH, Band, Mask
from .projection import project

# What a pipeline asks for unless the model names a length. A context no longer than this could never hold it.
_PIPELINE_NEW_TOKENS = 256


class Decoder(PreTrainedModel):
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _skip_keys_device_placement = ["cache"]
    _supports_sdpa = _supports_flex_attn = _supports_flash_attn = True

    def __init__(self, config: DecoderConfig) -> None:
        config.check()  # `from_pretrained` sets its overrides after the configuration has checked itself
        super().__init__(config)

    def _init_weights(self, module: nn.Module) -> None:
        std = self.config.init_std
        if isinstance(module, RMSNorm):
            init.ones_(module.weight)
        elif isinstance(module, nn.Linear) and hasattr(module, "output_scale"):
            init.normal_(module.weight, std=std * float(module.output_scale))  # type: ignore[arg-type]
        elif isinstance(module, nn.Linear | nn.Embedding):
            weight = module.weight
            if getattr(module, "bias", None) is not None:
                init.zeros_(module.bias)
            if not weight.is_meta and not getattr(weight, "_is_hf_initialized", False):
                # QR has no kernel for half precision, or for MPS.
                matrix = torch.empty(
                    weight.shape, dtype=torch.float32, device="cpu" if weight.is_mps else weight.device
                )
                init.copy_(weight, nn.init.orthogonal_(matrix, gain=std * max(weight.shape) ** 0.5))

    def _embed(self, input_ids: Tensor | None, inputs_embeds: Tensor | None) -> Tensor:
        given = inputs_embeds if input_ids is None else input_ids
        if given is None or (input_ids is not None and inputs_embeds is not None):
            raise ValueError("Pass exactly one of input_ids and inputs_embeds.")
        if given.numel() == 0:
            raise ValueError("The input is empty. Pass a prompt of at least one token.")
        hidden = given if input_ids is None else self.embed_tokens(input_ids)
        if hidden.ndim != 3:
            raise ValueError(f"The input must start with (batch, length), but has shape {tuple(given.shape)}.")
        return hidden

    def _collectors(
        self, hidden_states: bool | None, attentions: bool | None
    ) -> tuple[Collected | None, Collected | None]:
        """An empty one for each of the two that is asked for."""
        hidden_states = self.config.output_hidden_states if hidden_states is None else hidden_states
        attentions = self.config.output_attentions if attentions is None else attentions
        if attentions and self.config._attn_implementation != "eager":
            raise ValueError("Only eager attention returns its weights. Load with attn_implementation='eager'.")
        return deque() if hidden_states else None, deque() if attentions else None

    def _place(
        self, hidden: Tensor, attention_mask: Tensor | None, position_ids: Tensor | None, cache: Cache | None
    ) -> tuple[Positions, Tensor]:
        """The tokens' positions, and their numbers (1, length) among all that the cache has been given."""
        slots = torch.arange(hidden.shape[1], device=hidden.device)[None]
        if cache is not None:
            slots = slots + cache.get_seq_length()
        if torch.compiler.is_exporting() and position_ids is not None and attention_mask is None and cache is None:
            raise ValueError("An exported model cannot keep packed documents apart. Export it without position_ids.")
        mask = self._mask(hidden, attention_mask, position_ids, cache)
        position_ids = slots if position_ids is None else position_ids
        self._check_context(position_ids, cache)
        return Positions.build(self.config, position_ids, mask, hidden.dtype), slots

    def _mask(
        self, hidden: Tensor, attention_mask: Tensor | None, position_ids: Tensor | None, cache: Cache | None
    ) -> Mask:
        window, (batch, length) = self.config.sliding_window, hidden.shape[:2]
        is_table = attention_mask is not None and (not isinstance(attention_mask, Tensor) or attention_mask.ndim != 2)
        needs_table = is_table or (cache is not None and cache.is_compileable) or torch.compiler.is_exporting()
        if not takes_tables(self.config):
            if needs_table:
                raise ValueError(
                    f"Here {self.config._attn_implementation} takes neither a static cache nor a 4-D mask, and is not "
                    "exported. Load the model with attn_implementation='sdpa'."
                )
        elif window is None:
            return create_causal_mask(self.config, hidden, attention_mask, cache, position_ids)
        elif needs_table or length <= window + STRETCH:
            return create_sliding_window_causal_mask(self.config, hidden, attention_mask, cache, position_ids)
        num_keys, forgotten = (length, 0) if cache is None else cache.get_mask_sizes(length, 0)
        window = window or num_keys
        if attention_mask is not None:
            real_keys = attention_mask[:, forgotten:].to(hidden.device, torch.bool)
            return Band.build(window, length, F.pad(real_keys, (0, num_keys - real_keys.shape[1])), True, None)
        # As in transformers, positions mark packed documents only where there is no mask and no cache.
        real_keys = torch.ones(batch, num_keys, dtype=torch.bool, device=hidden.device)
        return Band.build(window, length, real_keys, False, position_ids if cache is None else None)

    def _check_context(self, position_ids: Tensor, cache: Cache | None) -> None:
        if torch.compiler.is_exporting():
            return
        context, length = self.config.max_position_embeddings, position_ids.shape[1]
        num_keys = length if cache is None else sum(cache.get_mask_sizes(length, 0))
        # Padding and packing make rows longer than their positions. Reading those stalls the device, so it comes last.
        if num_keys > context and length == 1 and torch.compiler.is_compiling():
            torch._assert_async(position_ids.max() < context, "The sequence is past max_position_embeddings.")
        elif num_keys > context and (needed := int(position_ids.max()) + 1) > context:
            raise ValueError(
                f"The sequence has reached {needed} tokens, past the model's context of {context} "
                "(max_position_embeddings). Shorten the input or lower max_new_tokens."
            )

    def _prepare_cache(self, cache: Cache | None, use_cache: bool | None) -> Cache | None:
        if self.gradient_checkpointing and self.training and torch.is_grad_enabled():
            if cache is not None:
                raise ValueError("Activation checkpointing cannot train through a cache. Drop one of the two.")
            return None
        wanted = self.config.use_cache and not self.training if use_cache is None else use_cache
        return DynamicCache(config=self.config) if cache is None and wanted else cache


class DecoderForCausalLM(Decoder, GenerationMixin):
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
        logits = None if skip_logits else project(self.lm_head, slice_logits_to_keep(hidden, logits_to_keep))
        if targets is None:
            return logits, None
        loss = self._summed_loss(hidden, logits if isinstance(logits_to_keep, int) else None, targets)
        return logits, loss / items.to(loss)

    def _summed_loss(self, hidden: Tensor, logits: Tensor | None, targets: Tensor) -> Tensor:
        if logits is None or logits.shape[:2] != targets.shape:
            # An adapter or a quantized head is more than its weight, and an offloaded one has none outside its call.
            if type(self.lm_head) is nn.Linear and not (weight := self.lm_head.weight).is_meta:
                return summed_cross_entropy(hidden.to(weight.device), weight, targets.to(weight.device))
            logits = self.lm_head(hidden)
        logits = at_least_float32(logits).flatten(0, 1)
        return F.cross_entropy(logits, targets.flatten().to(logits.device), ignore_index=IGNORE_INDEX, reduction="sum")

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        if generation_config.max_new_tokens and generation_config.max_length == self.config.max_position_embeddings:
            generation_config.max_length = None  # it was only the default, and is no conflict to warn about
        generation_config._prompt_mask = model_kwargs.get("attention_mask")
        return generation_config, model_kwargs

    def _prepare_generated_length(self, generation_config: GenerationConfig, **kwargs: Any) -> GenerationConfig:
        """Stops at the context, where going on would raise."""
        mask = vars(generation_config).pop("_prompt_mask", None)
        generation_config = super()._prepare_generated_length(generation_config=generation_config, **kwargs)
        given, context = kwargs["input_ids_length"], self.config.max_position_embeddings
        prompt, asked = max(given, kwargs["inputs_tensor"].shape[1]), generation_config.max_length - given
        if prompt + asked > context + 1 and mask is not None:  # the last token is never fed back
            prompt = int(mask.sum(dim=1).max())
        if prompt <= context < prompt + asked - 1:
            room = max(1, context - prompt)
            warnings.warn(
                f"The context of {context} tokens (max_position_embeddings) ends this after {room} new ones, "
                f"and not {asked}.",
                stacklevel=2,
            )
            generation_config.max_length, generation_config.max_new_tokens = given + room, room
            generation_config.min_length = min(generation_config.min_length or 0, given + room)
            generation_config.min_new_tokens = generation_config.min_new_tokens and min(
                generation_config.min_new_tokens, room
            )
        return generation_config
