"""Trains the byte-level BPE tokenizer of a model that is trained from scratch."""

from collections.abc import Iterable, Iterator
from typing import Literal

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

from .default_templates import PLAIN_CHAT_TEMPLATE

BOS = "<|bos|>"
EOS = "<|eos|>"
PAD = "<|pad|>"

# Every vocabulary has the 256 bytes and the three special tokens.
_MIN_VOCAB_SIZE = 256 + 3

# Text is split into pieces first, and no token spans two of them. These are the patterns that can do so, by name.
_PIECE_PATTERNS = {
    # The paper's pieces are those of GPT-4's tokenizer, except that a number has at most two digits in each.
    "paper": (
        r"'(?i:s|d|m|t|ll|ve|re)",  # the end of a contraction, such as "'ll"
        r"[^\r\n\p{L}\p{N}]?\p{L}+",  # a word with the space or mark before it, such as " cell"
        r"\p{N}{1,2}",  # one or two digits, so that "2026" is "20" and "26"
        r" ?[^\s\p{L}\p{N}]+[\r\n]*",  # punctuation with any line breaks after it, such as ".\n"
        r"\s*[\r\n]",  # line breaks with any spaces before them
        r"\s+(?!\S)",  # a run of spaces, except for the last, which goes with the next word
        r"\s+",  # any other white space
    ),
    # Qwen2's pieces differ in that each digit is one. llama.cpp has only a fixed set of patterns, and this is among
    # them, so it must stay exactly as it is.
    "qwen2": (
        r"(?i:'s|'t|'re|'ve|'m|'ll|'d)",
        r"[^\r\n\p{L}\p{N}]?\p{L}+",
        r"\p{N}",
        r" ?[^\s\p{L}\p{N}]+[\r\n]*",
        r"\s*[\r\n]+",
        r"\s+(?!\S)",
        r"\s+",
    ),
}


def train_tokenizer(
    documents: Iterable[str], vocab_size: int, characters: int, pattern: Literal["paper", "qwen2"] = "paper"
) -> PreTrainedTokenizerFast:
    """Trains a byte-level BPE tokenizer, which can encode any text.

    Args:
        documents: The text to learn from.
        vocab_size: The number of tokens to aim for. Little text can give fewer.
        characters: How many characters to read from the start of `documents`.
        pattern: How text is split before its bytes are merged. "paper" keeps up to two digits together. "qwen2" splits
            all digits, and is a pattern that llama.cpp can reproduce.

    Returns:
        A tokenizer that opens each text with `<|bos|>`, and pads on the left. Its chat template writes the turns as
        plain text, such as "user: Hi".

    Raises:
        ValueError: `vocab_size` is below 259.
    """
    if vocab_size < _MIN_VOCAB_SIZE:
        raise ValueError(f"vocab_size must be {_MIN_VOCAB_SIZE} or more, for all bytes and three special tokens.")
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex("|".join(_PIECE_PATTERNS[pattern])), behavior="isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    backend.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size,
        special_tokens=[BOS, EOS, PAD],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    backend.train_from_iterator(_first_characters(documents, characters), trainer)
    backend.post_processor = processors.TemplateProcessing(
        single=f"{BOS} $A", pair=f"{BOS} $A $B", special_tokens=[(BOS, backend.token_to_id(BOS))]
    )
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        bos_token=BOS,
        eos_token=EOS,
        pad_token=PAD,
        padding_side="left",
        chat_template=PLAIN_CHAT_TEMPLATE,
    )


def _first_characters(documents: Iterable[str], characters: int) -> Iterator[str]:
    """Yields the documents until they add up to this many characters, and cuts the last one short."""
    remaining = characters
    for document in documents:
        yield document[:remaining]
        remaining -= len(document)
        if remaining <= 0:
            return
