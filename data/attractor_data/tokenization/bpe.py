"""Trains the byte-level BPE tokenizer."""

from collections.abc import Iterable, Iterator

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

from .default_templates import PLAIN_CHAT_TEMPLATE

BOS, EOS, PAD = "<|bos|>", "<|eos|>", "<|pad|>"
MIN_VOCAB_SIZE = 256 + 3

# The pieces that GPT-4's tokenizer splits text into, but with at most two digits in each.
_PIECES = (
    r"'(?i:s|d|m|t|ll|ve|re)",  # contractions
    r"[^\r\n\p{L}\p{N}]?\p{L}+",  # a word, with the space or mark before it
    r"\p{N}{1,2}",
    r" ?[^\s\p{L}\p{N}]+[\r\n]*",  # punctuation
    r"\s*[\r\n]",
    r"\s+(?!\S)",  # spaces, leaving the last one to the next word
    r"\s+",
)


def _first_characters(documents: Iterable[str], characters: int) -> Iterator[str]:
    for document in documents:
        yield document[:characters]
        if (characters := characters - len(document)) <= 0:
            return


def train_tokenizer(documents: Iterable[str], vocab_size: int, characters: int) -> PreTrainedTokenizerFast:
    """Learns from the first `characters` of the documents. Little text can give fewer than `vocab_size` tokens."""
    if vocab_size < MIN_VOCAB_SIZE:
        raise ValueError(f"vocab_size must be {MIN_VOCAB_SIZE} or more, for all bytes and three special tokens.")
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex("|".join(_PIECES)), behavior="isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    backend.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size,
        min_frequency=5,  # so that a rare word of the data, such as a name, does not become a token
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
