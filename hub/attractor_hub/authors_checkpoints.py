"""Opens a language model that the authors of the paper "Solve the Loop" saved, and chooses a tokenizer for it.

Their checkpoint is a folder or a Hub repository with a `config.json` of their own form and one file of weights. The
released checkpoints have no tokenizer. `authors_format.py` translates the configuration and the weights.
"""

import logging
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import PreTrainedTokenizerFast

from attractor_data.files.hub_names import is_hub_id
from attractor_data.files.json_files import read_json
from modeling_attractor import AttractorForCausalLM

from .authors_format import translate_config, translate_weights
from .sources import find_file, load_tokenizer, special_token_ids
from .weights import read_tensors

logger = logging.getLogger(__name__)

# The tokenizer that the authors' scripts use with the released models, and the size of its vocabulary.
RELEASED_TOKENIZER = "SandyResearch/parcae-tokenizer"
RELEASED_VOCAB_SIZE = 32768

_WEIGHT_FILES = ("model.safetensors", "model.pt", "pytorch_model.bin")
# The authors pad their embedding table to a multiple of 64 rows.
_MAX_PADDING_ROWS = 63


def open_authors_checkpoint(
    source: str, tokenizer_source: str | Path | None, needs_tokenizer: bool = False, **options: Any
) -> tuple[AttractorForCausalLM, PreTrainedTokenizerFast | None]:
    """Builds an `AttractorForCausalLM` in memory from one of the authors' checkpoints.

    Args:
        source: The checkpoint's folder or Hub repository.
        tokenizer_source: The tokenizer that the user named, if any. The default is the checkpoint's own tokenizer, or
            else that of the released models if the vocabulary has their size.
        needs_tokenizer: Whether it is an error if no tokenizer is found. Otherwise a warning is logged.
        **options: Further arguments of `from_pretrained`, such as `dtype`.

    Returns:
        The model, and its tokenizer or None.

    Raises:
        OSError: If the configuration, the weights or a tokenizer that is needed cannot be found.
        ValueError: If the checkpoint cannot be converted, or the tokenizer does not fit its vocabulary.
    """
    config_file = find_file(source, "config.json")
    if config_file is None:
        raise FileNotFoundError(f"{source} has no config.json. Give the folder that holds it and the weights.")
    their_config = read_json(config_file)
    config = translate_config(their_config)

    tokenizer = _choose_tokenizer(source, tokenizer_source, their_config["vocab_size"])
    if tokenizer is not None:
        _check_tokenizer_fits(len(tokenizer), their_config["vocab_size"], padded_vocab_size=config.vocab_size)
        tokenizer.model_max_length = config.max_position_embeddings
        config.update(special_token_ids(tokenizer))
    elif needs_tokenizer:
        raise FileNotFoundError(f"{source} has no tokenizer. Name the one that it was trained with as --tokenizer.")
    else:
        logger.warning("Converting without a tokenizer: the model will take token ids only. Pass --tokenizer for one.")

    weights = translate_weights(_read_state_dict(source), config)
    model = AttractorForCausalLM.from_pretrained(None, config=config, state_dict=weights, **options)
    return model, tokenizer


def _choose_tokenizer(
    source: str, tokenizer_source: str | Path | None, vocab_size: int
) -> PreTrainedTokenizerFast | None:
    """Returns the tokenizer that the user named, or the checkpoint's own, or that of the released models, or None."""
    if tokenizer_source is not None:
        return load_tokenizer(str(tokenizer_source))
    if find_file(source, "tokenizer.json"):
        return load_tokenizer(source)
    if vocab_size != RELEASED_VOCAB_SIZE:
        return None

    logger.warning("Taking the released models' tokenizer, %s. For another, pass --tokenizer.", RELEASED_TOKENIZER)
    try:
        return load_tokenizer(RELEASED_TOKENIZER)
    except OSError as error:
        if is_hub_id(source):
            raise OSError(f"Could not fetch {RELEASED_TOKENIZER}. Pass a copy as --tokenizer. {error}") from error
        logger.warning("Could not fetch that tokenizer. %s", error)
        return None  # A local checkpoint can be converted without reaching the Hub.


def _check_tokenizer_fits(num_tokens: int, vocab_size: int, padded_vocab_size: int) -> None:
    """Raises unless the model has an embedding for every token, and has no more spare ones than padding explains.

    `num_tokens` is the size of the tokenizer. `vocab_size` is the size that the authors' configuration states, and
    `padded_vocab_size` is the number of rows in their embedding table.
    """
    fewest_tokens = min(vocab_size, padded_vocab_size - _MAX_PADDING_ROWS)
    if not fewest_tokens <= num_tokens <= padded_vocab_size:
        raise ValueError(
            f"The tokenizer has {num_tokens:,} tokens, which does not fit the model's vocabulary of "
            f"{padded_vocab_size:,}. Pass the one it was trained with as --tokenizer."
        )


def _read_state_dict(source: str) -> dict[str, Tensor]:
    """Reads the checkpoint's weights, under the authors' names."""
    checkpoint = read_tensors(_find_weight_file(source))
    # A training checkpoint keeps the weights under a key, beside its optimizer's state.
    for key in ("model", "state_dict"):
        if isinstance(checkpoint.get(key), dict):
            return checkpoint[key]
    return checkpoint


def _find_weight_file(source: str) -> Path:
    """Returns the first of the usual files of weights that the checkpoint has."""
    for name in _WEIGHT_FILES:
        path = find_file(source, name)
        if path is not None:
            return path
    raise FileNotFoundError(f"{source} has no weights. Expected one of {', '.join(_WEIGHT_FILES)}.")
