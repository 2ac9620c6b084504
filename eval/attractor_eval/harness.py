"""Hands a loaded model to lm-eval."""

import logging
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.errors import require


def harness_model(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, batch_size: int) -> Any:
    """lm-eval's `HFLM`. It runs in this process alone: splitting the work is the caller's job."""
    huggingface = require("lm_eval.models.huggingface", "eval")
    logging.getLogger("lm_eval").setLevel(logging.ERROR)  # it warns at length about being given a loaded model
    return huggingface.HFLM(pretrained=model, tokenizer=tokenizer, batch_size=batch_size, softmax_dtype="float32")
