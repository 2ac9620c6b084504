"""Shows what training would make of a corpus with one tokenizer: how many tokens, and which of them are scored.

This is what `attractor data --tokenizer` prints. `text.summary` has the part that needs no tokenizer.

A token is *scored* if it counts in the training loss. An *example* is a document that training keeps in one piece: a
conversation, a prompt with its completion, or token ids with labels. One that is too long is truncated or left out.
"""

from typing import Any, NamedTuple

from ..text.random_access import Corpus
from ..text.summary import summarize_corpus
from .encoder import DocumentEncoder
from .token_counts import count_corpus_tokens, describe_lost_examples, marked_text

# At most this many tokens of the first document are shown.
_SHOWN_TOKENS = 1024


class TokenPreview(NamedTuple):
    """Holds what a tokenizer makes of a corpus.

    Attributes:
        facts: What `summarize_corpus` gives, such as `documents`, `characters` and `files`, with the numbers of
            `conversations`, of `tokens`, and of scored tokens as `trained_tokens`. If a length was given, `too_long`
            counts the examples that exceed it. `first` is the first document as its tokens decode, and `first_marked`
            is the same with the scored parts in ⟦ ⟧. `estimated` says whether any count comes from a sample.
        warnings: A sentence for each kind of example that training would shorten or skip.
        are_tokens_estimated: Whether the counts of tokens come from a sample. Those of documents may still be exact.
        is_first_cut: Whether the first document is longer than what `facts` shows of it.
    """

    facts: dict[str, Any]
    warnings: list[str]
    are_tokens_estimated: bool
    is_first_cut: bool


def preview_tokens(corpus: Corpus, encoder: DocumentEncoder, sequence_length: int | None = None) -> TokenPreview:
    """Counts a corpus's tokens, and encodes its first document.

    Args:
        corpus: The documents.
        encoder: The tokenizer, with the rules for what is scored.
        sequence_length: If it is given, the examples with more tokens than this are counted.

    Returns:
        The counts, the first document, and warnings.

    Raises:
        ValueError: The corpus holds token ids that the tokenizer does not have.
    """
    encoder.check_token(corpus.largest_token or 0)
    counts = count_corpus_tokens(corpus, encoder, sequence_length)
    first_example = encoder.example(next(iter(corpus), ""))
    shown_part = first_example.start(_SHOWN_TOKENS)

    facts = summarize_corpus(corpus)
    facts["conversations"] = counts.conversations
    facts["tokens"] = counts.tokens
    facts["trained_tokens"] = counts.trained_tokens
    if sequence_length:
        facts["too_long"] = sum(counts.cuts)
    facts["first"] = encoder.decode(shown_part.ids)
    facts["first_marked"] = marked_text(encoder, shown_part)
    facts["estimated"] = facts["estimated"] or counts.estimated
    warnings = list(describe_lost_examples(counts, sequence_length))
    return TokenPreview(facts, warnings, counts.estimated, is_first_cut=shown_part != first_example)
