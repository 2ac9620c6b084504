"""Turns a prompt that a person typed into tokens, and refuses one that the model cannot read.

A *model of labelled sequences* was trained on a task such as parity, where the whole answer is one token, the label.
`answers_with_one_token` recognizes such a model. Its tokenizer may have a token for each word of its training data and
no others, so its prompts are checked for unknown words.
"""

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_hub.loading import answers_with_one_token

# An error lists at most this many words of the vocabulary, and quotes at most this much of the unknown word.
_MAX_WORDS_LISTED = 40
_MAX_CHARACTERS_QUOTED = 40


def encode_prompt(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, prompt: str) -> Tensor:
    """Tokenizes one prompt.

    Args:
        model: The causal language model that will read it.
        tokenizer: The model's tokenizer.
        prompt: The text.

    Returns:
        Token ids of shape (1, length), on the model's device.

    Raises:
        ValueError: If the prompt is empty, or the model was trained on labelled sequences and does not know a word.
    """
    ids = tokenizer(prompt, verbose=False).input_ids if prompt else []
    if not ids:
        raise ValueError("The prompt is empty. Give at least one character.")
    if answers_with_one_token(model):
        check_words_are_known(tokenizer, prompt, ids, "The prompt")
    return torch.tensor([ids], device=model.device)


def check_words_are_known(tokenizer: PreTrainedTokenizerFast, text: str, ids: list[int], subject: str) -> None:
    """Checks that a text has no word outside the vocabulary.

    A tokenizer of whole words turns every other word into its unknown token, and the model would answer all the same.

    Args:
        tokenizer: The model's tokenizer.
        text: The text. If it spells out the unknown token itself, it is not checked.
        ids: The text's tokens.
        subject: What the error calls the text, such as `"The prompt"`.

    Raises:
        ValueError: If a word is unknown. The message quotes the first such word, and lists known words.
    """
    if tokenizer.unk_token_id not in ids or tokenizer.unk_token in text or not tokenizer.is_fast:
        return
    offsets = tokenizer(text, return_offsets_mapping=True, verbose=False).offset_mapping
    start, end = offsets[ids.index(tokenizer.unk_token_id)]
    unknown_word = text[start:end][:_MAX_CHARACTERS_QUOTED]

    first_tokens = tokenizer.convert_ids_to_tokens(list(range(min(len(tokenizer), _MAX_WORDS_LISTED))))
    known_words = " ".join(token for token in first_tokens if token not in tokenizer.all_special_tokens)
    if len(tokenizer) > _MAX_WORDS_LISTED:
        known_words += " ..."
    raise ValueError(f"{subject} has {unknown_word!r}, which the model never learned. Use: {known_words}")
