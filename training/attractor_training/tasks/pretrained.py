"""Defines the tasks that train a graft, which is an attractor on a pretrained backbone.

`GraftTask` opens and saves such a model, whatever it is trained on. `PretrainedTask` joins that with `TextTask`, to
train on text or conversations.

A task gives the training loop its model, its batches and its loss, and `Task` documents the methods. A recipe holds the
settings of a run. Its `backbone_training` is "frozen", "lora" or "full", its `init_from` names a saved graft to start
from, and with `save_only_trained` the finished folder holds no copy of an unchanged backbone.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from transformers import PreTrainedModel, PreTrainedTokenizerFast
from transformers.dynamic_module_utils import custom_object_save

from attractor_data.tokenization.chat_templates import ChatTemplate
from attractor_hub.lora import is_added_weight, merge_lora
from attractor_hub.sources import load_tokenizer, without_closing_token
from attractor_hub.trained_weights import backbone_digest, backbone_source, save_trained

from ..loop.task import Task
from ..recipes.schema import BackboneRecipe, PretrainedRecipe
from .examples import ExampleFeed
from .grafts import backbone_dtype, holds_whole_model, open_graft, train_untrained_end_tokens
from .text import TextTask


class GraftTask(Task):
    """This base class opens and saves the graft of a task.

    A subclass sets `_recipe`, then `tokenizer` from `_load_named_tokenizer`, and then `model` from `_open_model`. It
    calls `_disable_frozen_dropout` before each forward pass.

    Attributes:
        tokenizer: The model's tokenizer, which is the backbone's unless the recipe names another.
    """

    _recipe: BackboneRecipe
    tokenizer: PreTrainedTokenizerFast

    @property
    def _trains_whole_backbone(self) -> bool:
        """Whether the backbone's own weights are trained."""
        return self._recipe.backbone_training == "full"

    def _load_named_tokenizer(self, config: Any) -> PreTrainedTokenizerFast:
        """Loads the tokenizer that the recipe names, or that of the model that it starts from.

        If the tokenizer would end every text with a special token, that is turned off, so that a prompt can be
        continued.
        """
        recipe = self._recipe
        source = recipe.tokenizer or recipe.init_from or backbone_source(config)
        tokenizer = without_closing_token(load_tokenizer(source, recipe.trust_remote_code))
        if len(tokenizer) > config.vocab_size:
            raise ValueError(f"The tokenizer has {len(tokenizer):,} tokens, and the backbone {config.vocab_size:,}.")
        return tokenizer

    def _open_model(self, config: Any, checkpoint: Path | None) -> PreTrainedModel:
        """Loads the graft, and notes what saving it will need.

        That is the dtype in which to save the backbone, and a digest (a hash) of the backbone's original weights.
        `checkpoint` may also be a finished run. If that includes its backbone, no digest is needed.
        """
        # Only an unchanged backbone is saved in its own dtype. Half precision would round away most of a small change.
        is_frozen = self._recipe.backbone_training == "frozen"
        self._saved_dtype = backbone_dtype(config) if is_frozen else torch.float32
        model = open_graft(self._recipe, config, checkpoint)
        # A folder without the backbone's weights records their digest, so that it is never loaded onto other ones.
        self._backbone_digest = None
        has_own_backbone = checkpoint is not None and holds_whole_model(checkpoint)
        if not self._trains_whole_backbone and not has_own_backbone:
            self._backbone_digest = backbone_digest(model.config, self._recipe.init_from)
        return model

    def _disable_frozen_dropout(self) -> None:
        """Puts a frozen backbone into evaluation mode, because its dropout would only be noise."""
        if self._recipe.backbone_training == "frozen":
            self.model.model.backbone.eval()

    def saved_bytes(self) -> int:
        """Returns the bytes that `save` will write: the trained weights in float32, and any others that it saves."""
        if self.model.config.is_quantized and not self._recipe.save_only_trained:
            return self.model.get_memory_footprint()
        trained = self.model.num_parameters(only_trainable=True)
        frozen = 0 if self._recipe.save_only_trained else self.model.num_parameters() - trained
        return torch.float32.itemsize * trained + self._saved_dtype.itemsize * frozen

    def save_checkpoint(self, folder: Path) -> None:
        """Writes the tokenizer and the trained weights into `folder`, without a backbone that has not changed."""
        if self._trains_whole_backbone:
            self.model.save_pretrained(folder)
        else:
            save_trained(self.model, folder, self._backbone_digest, self._recipe.init_from)
        self.tokenizer.save_pretrained(folder)

    def save(self, folder: Path) -> None:
        """Writes the finished model into `folder`. This merges LoRA into the model, so no step may follow."""
        if self._recipe.save_only_trained:
            # With the model's code in the folder, `from_pretrained` can tell the user how to open it.
            custom_object_save(self.model, folder)
        if self._trains_whole_backbone or self._recipe.save_only_trained:
            self.save_checkpoint(folder)
            return

        if not self.model.config.is_quantized:
            self._convert_backbone_for_saving()
        merge_lora(self.model)
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    def _convert_backbone_for_saving(self) -> None:
        """Gives the backbone's weights the dtype in which they are saved."""
        self.model.cpu()  # The device may have no room for the backbone in float32.
        for name, weight in self.model.named_parameters():
            if not is_added_weight(name):
                weight.data = weight.data.to(self._saved_dtype)
        self.model.config.backbone_config.dtype = self._saved_dtype


class PretrainedTask(GraftTask, TextTask):
    """Trains a graft to predict the next token. It takes the arguments of `TextTask`."""

    _recipe: PretrainedRecipe

    def _open_model(self, config: Any, checkpoint: Path | None) -> PreTrainedModel:
        """Loads the graft. A new run on conversations also trains an end token that the backbone never learned."""
        model = super()._open_model(config, checkpoint)
        # A checkpoint records which tokens its run trains. Conversations are the data that has an `ExampleFeed`.
        if checkpoint is None and isinstance(self._feed, ExampleFeed):
            end_token_names = {ChatTemplate(self.tokenizer).end_of_turn, self.tokenizer.eos_token} - {None}
            end_token_ids = sorted(self.tokenizer.convert_tokens_to_ids(list(end_token_names)))
            train_untrained_end_tokens(model, self._recipe, self.tokenizer, end_token_ids)
        return model

    def validate(self) -> dict[str, float]:
        """Returns the validation scores of `TextTask`.

        The trained embeddings of end tokens are kept apart from the frozen matrix, and a parametrization joins the two.
        Caching it builds the joined matrix once, and not for every token that is generated.
        """
        with torch.no_grad(), parametrize.cached():
            return super().validate()

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the loss and the statistics of `TextTask`, with no dropout in a frozen backbone."""
        self._disable_frozen_dropout()
        return super().loss(model, micro_batch)
