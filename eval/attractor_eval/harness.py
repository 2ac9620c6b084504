"""Hands a model that is already loaded to lm-eval, the evaluation harness that scores LAMBADA."""

import logging
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.errors import require


def harness_model(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, batch_size: int) -> Any:
    """Wraps a model for lm-eval. The wrapper runs in this process alone, so the caller must split the work.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        batch_size: The number of requests in one call of the model.

    Returns:
        lm-eval's `HFLM`, which takes its softmaxes in float32.

    Raises:
        ModuleNotFoundError: If lm-eval is not installed.
    """
    require("lm_eval", "eval")
    from lm_eval.models.huggingface import HFLM

    logging.getLogger("lm_eval").setLevel(logging.ERROR)  # it warns at length about being given a loaded model
    return HFLM(pretrained=model, tokenizer=tokenizer, batch_size=batch_size, softmax_dtype="float32")


def unpadded_tokens(values: Tensor, arguments: tuple[Any, ...]) -> Tensor:
    """Leaves out the padding of a call that pads on the right with token 0 and sends no mask, as lm-eval and CORE do.

    An evaluation uses this to count the tokens at which the solver converged, without counting the padding. It runs in
    a forward hook on the model, which is where `arguments` comes from.

    Args:
        values: One value for each token, of shape (batch, length).
        arguments: The call's positional arguments, of which the first is the token ids.

    Returns:
        The values up to each row's last token that is not 0, in one dimension.
    """
    input_ids = arguments[0]
    nonzero_tokens_from_here = (input_ids != 0).flip(1).cumsum(1).flip(1)
    is_token = nonzero_tokens_from_here > 0
    return values[is_token.to(values.device)]
