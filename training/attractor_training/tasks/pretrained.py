"""Opening and saving an attractor on a pretrained model, and next-token prediction with one."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerFast
from transformers.dynamic_module_utils import custom_object_save

from attractor_data.text.document_types import shortened
from attractor_hub.sources import for_continuing, load_tokenizer
from attractor_hub.trained_weights import backbone_digest, backbone_source, is_added, merge_lora, save_trained

from ..loop.task import Task
from ..recipes.schema import BackboneRecipe, PretrainedRecipe
from .grafts import lora_of, open_graft, own_dtype
from .text import TextTask


class GraftTask(Task):
    _recipe: BackboneRecipe
    tokenizer: PreTrainedTokenizerFast

    def _given_tokenizer(self, config: Any) -> PreTrainedTokenizerFast:
        recipe = self._recipe
        source = recipe.tokenizer or recipe.init_from or backbone_source(config)
        tokenizer = for_continuing(load_tokenizer(source, recipe.trust_remote_code))
        if len(tokenizer) > config.vocab_size:
            raise ValueError(f"The tokenizer has {len(tokenizer):,} tokens, and the backbone {config.vocab_size:,}.")
        return tokenizer

    def _open_model(self, config: Any, checkpoint: Path | None) -> PreTrainedModel:
        self._trains_all = self._recipe.backbone_training == "full"
        # Half precision would round away most of a small update when LoRA is merged in.
        self._saved_dtype = own_dtype(config) if self._recipe.backbone_training == "frozen" else torch.float32
        model = open_graft(self._recipe, config, checkpoint)
        self._digest = None if self._trains_all else backbone_digest(model.config, self._recipe.init_from)
        return model

    def _quiet_backbone(self) -> None:
        if self._recipe.backbone_training == "frozen":  # its dropout would only be noise
            self.model.model.backbone.eval()

    def saved_bytes(self) -> int:
        trained = self.model.num_parameters(only_trainable=True)
        frozen = 0 if self._recipe.save_only_trained else self.model.num_parameters() - trained
        return 4 * trained + self._saved_dtype.itemsize * frozen

    def save_checkpoint(self, folder: Path) -> None:
        if self._trains_all:
            self.model.save_pretrained(folder)
        else:
            save_trained(self.model, folder, lora_of(self._recipe), self._digest, self._recipe.init_from)
        self.tokenizer.save_pretrained(folder)

    def save(self, folder: Path) -> None:
        """The run is over, so the model may change."""
        if self._recipe.save_only_trained:  # so that `from_pretrained` can say how to open it
            custom_object_save(self.model, folder)
        if self._trains_all or self._recipe.save_only_trained:
            return self.save_checkpoint(folder)
        self.model.cpu()  # The device may have no room for the backbone in float32.
        for name, weight in self.model.named_parameters():
            if not is_added(name):
                weight.data = weight.data.to(self._saved_dtype)
        merge_lora(self.model)
        self.model.config.backbone_config.dtype = self._saved_dtype
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)


class PretrainedTask(GraftTask, TextTask):
    _recipe: PretrainedRecipe

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        self._quiet_backbone()
        return super().loss(model, micro_batch)

    def _held_out(self) -> list[str]:
        if self._recipe.eval_data:
            return self._split.validation
        return [shortened(text, self._recipe.eval_characters) for text in self._split.validation]
