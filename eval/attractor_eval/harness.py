"""Hands a loaded model to lm-eval."""

import logging
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.errors import require


def harness_model(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, batch_size: int) -> Any:
    """lm-eval's `HFLM`. It runs in this process alone: splitting the work is the caller's job."""
    huggingface = require("lm_eval.models.huggingface", "eval")
    logging.getLogger("lm_eval").setLevel(logging.ERROR)  # it warns at length about being given a loaded model
    return huggingface.HFLM(pretrained=model, tokenizer=tokenizer, batch_size=batch_size, softmax_dtype="float32")


def unpadded_tokens(values: Tensor, arguments: tuple[Any, ...]) -> Tensor:
    """Picks the values of the real tokens in one of lm-eval's calls, which pads on the right with 0 and has no mask.

    Args:
        values: (batch, length), one for each token.
        arguments: The call's positional arguments, of which the first is the token ids.

    Returns:
        The values up to each row's last token that is not 0, in one dimension.
    """
    is_token = (arguments[0] != 0).flip(1).cumsum(1).flip(1) > 0
    return values[is_token.to(values.device)]
