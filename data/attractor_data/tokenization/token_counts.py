"""Counts the tokens of a corpus and how many of them are scored, and reports examples that do not fit into a row.

A token is *scored* if it counts in the training loss. A *row* is one sequence of a training batch. An *example* is a
document that must fit into one row: a conversation, a prompt with its completion, or token ids with labels. Plain text
is never truncated. Every kind of document is a `str`, and a conversation (`Chat`) holds its turns as JSON.

A small corpus is counted in full. For a large one, the counts are scaled up from a sample. Examples that do not fit
are always counted exactly, since a sample would miss a rare one.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import groupby, islice
from typing import NamedTuple

from ..text.document_types import Chat, Conversation, Example
from ..text.random_access import Corpus
from ..text.shuffling import scattered_blocks
from .encoder import DocumentEncoder, Encoded

# The sample ends at whichever of these limits it reaches first.
_MAX_SAMPLE_DOCUMENTS = 20_000
_MAX_SAMPLE_CHARACTERS = 3 * 10**7
# The tokens of this conversation show how much a template adds to any, such as a system prompt of its own.
_SHORTEST_CHAT = Chat.of([{"role": "user", "content": "a"}, {"role": "assistant", "content": "b"}])
# The encoder may refuse a conversation with a part that training would lose: tools that the chat template has no place
# for, or a mark on a turn that cannot be honoured, such as a weight of 0.5. These strings in its JSON hint at one.
_SIGNS_OF_LOST_PARTS = ('"tools": [', '"tool_calls": ', '"role": "tool"', '"mask": ', '_detail": ', '": 0.')


class Cuts(NamedTuple):
    """Counts the examples of a whole corpus that are longer than a row.

    Attributes:
        shortened: The number that are truncated.
        left_out: The number that are left out, because none of their scored tokens fits.
    """

    shortened: int
    left_out: int


class TokenCounts(NamedTuple):
    """Holds the counts for a whole corpus.

    Attributes:
        documents: The number of documents, including those that are left out.
        conversations: How many of the documents are conversations.
        tokens: The number of tokens that training sees, after examples are truncated or left out.
        trained_tokens: How many of those tokens are scored.
        shortened: The number of examples that are truncated, because they are longer than a row.
        too_long: The number of examples that are left out, because none of their scored tokens fits into a row.
        unscored: The number of examples that are left out, because they have no scored token at all.
        left_out: The positions in the corpus of the examples that are left out, as far as the sample met them.
        estimated: Whether the counts are scaled up from a sample.
        cuts: The exact numbers of examples that do not fit, even if `shortened` and `too_long` are estimates.
    """

    documents: int
    conversations: int
    tokens: int
    trained_tokens: int
    shortened: int
    too_long: int
    unscored: int
    left_out: list[int]
    estimated: bool
    cuts: Cuts


def count_corpus_tokens(
    corpus: Corpus, encoder: DocumentEncoder, max_length: int | None = None, is_counted: Callable[[str], bool] = bool
) -> TokenCounts:
    """Tokenizes a corpus, or a sample from all over it, and counts what training would see.

    Args:
        corpus: A corpus that is not empty.
        encoder: Tokenizes the documents and says which tokens are scored.
        max_length: The number of input tokens in a row, to which examples are truncated, or None for no limit.
        is_counted: Tells whether a document is counted, so that a caller can leave out the validation documents. The
            default skips empty documents.

    Returns:
        The counts.

    Raises:
        ValueError: The encoder refuses a document.
    """
    totals: Counter[str] = Counter()
    left_out = []
    sample_size = 0
    scattered_documents = _scattered_documents(corpus)
    for position, document in _take_sample(scattered_documents):
        sample_size += 1
        if not is_counted(document):
            continue
        encoded = encoder.example(document)
        kept = truncate_example(encoded, max_length) if isinstance(document, Example) else encoded
        totals["documents"] += 1
        totals["conversations"] += isinstance(document, Conversation)
        totals["tokens"] += len(kept.ids)
        totals["trained_tokens"] += sum(kept.scored)
        if not kept.ids:
            totals["too_long" if any(encoded.scored) else "unscored"] += 1
            left_out.append(position)
        elif len(kept.ids) < len(encoded.ids):
            totals["shortened"] += 1

    # The sample has taken the start of the iterator. Counting the rest of it as well makes the cuts exact.
    cuts = Cuts(totals["shortened"], totals["too_long"])
    if corpus.examples and max_length is not None:
        other_documents = (document for _, document in scattered_documents if is_counted(document))
        other_cuts = _count_cuts(other_documents, encoder, max_length)
        cuts = Cuts(cuts.shortened + other_cuts.shortened, cuts.left_out + other_cuts.left_out)

    def scaled(name: str) -> int:
        """Scales a count from the sample up to the corpus."""
        return round(totals[name] * len(corpus) / sample_size)

    return TokenCounts(
        documents=scaled("documents"),
        conversations=scaled("conversations"),
        tokens=scaled("tokens"),
        trained_tokens=scaled("trained_tokens"),
        shortened=scaled("shortened"),
        too_long=scaled("too_long"),
        unscored=scaled("unscored"),
        left_out=left_out,
        estimated=sample_size < len(corpus),
        cuts=cuts,
    )


def truncate_example(encoded: Encoded, max_length: int | None) -> Encoded:
    """Truncates an example to fit into a row.

    Args:
        encoded: The tokens of the example.
        max_length: The number of input tokens in a row, or None for no limit. One token more is kept, because the last
            token is only a target.

    Returns:
        The start of the example, or no tokens at all if none of those that fit is scored.
    """
    kept = encoded.start(None if max_length is None else max_length + 1)
    return kept if any(kept.scored) else Encoded([], [])


def describe_lost_examples(counts: TokenCounts, max_length: int | None) -> Iterator[str]:
    """Tells the user about the examples that are truncated or left out.

    Args:
        counts: What `count_corpus_tokens` returned.
        max_length: The length of a row that it was given.

    Yields:
        A message about the examples that are too long, and one about those with no answer, if there are any of each.
    """
    about = "About " if counts.estimated else ""
    of_all = f"of {about.lower()}{counts.documents:,} examples"
    shortened, left_out = counts.cuts
    if shortened or left_out:
        yield (
            f"{shortened + left_out:,} {of_all} are longer than {max_length:,} tokens: {shortened:,} lose their end, "
            f"and {left_out:,} are left out, as no answer begins in time. To keep them whole, raise --sequence_length "
            "if the model's context allows it, or else divide them."
        )
    if counts.unscored:
        yield f"{about}{counts.unscored:,} {of_all} have no answer to score, and are left out."


def marked_text(encoder: DocumentEncoder, encoded: Encoded) -> str:
    """Shows which parts of a document are scored.

    Args:
        encoder: The encoder that made the tokens.
        encoded: The tokens.

    Returns:
        The decoded text, with each run of scored tokens between ⟦ and ⟧.
    """
    pieces = []
    token_count = 0
    shown_characters = 0
    for is_scored, run in groupby(encoded.scored):
        token_count += len(list(run))
        # A token's text can depend on the tokens before it, so the document is decoded from its start each time.
        text = encoder.decode(encoded.ids[:token_count])
        if token_count < len(encoded.ids):
            text = text.rstrip("\ufffd")  # The run ends inside a character, which the next run will complete.
        piece = text[shown_characters:]
        pieces.append(f"⟦{piece}⟧" if is_scored else piece)
        shown_characters = len(text)
    return "".join(pieces)


def _count_cuts(documents: Iterable[str], encoder: DocumentEncoder, max_length: int) -> Cuts:
    """Counts the examples that do not fit. It tokenizes only those that could be too long, or could be refused.

    A document that could be refused is tokenized so that the encoder raises its error now, and not during training.
    """
    template_tokens = cache(lambda: len(encoder.example(_SHORTEST_CHAT).ids))  # Only a `Chat` needs a template.
    shortened = 0
    left_out = 0
    for document in documents:
        if not isinstance(document, Example):
            continue
        # A token has at least one byte. The JSON around each turn has more bytes than a template has tokens for it.
        added_tokens = template_tokens() if isinstance(document, Chat) else 0
        surely_fits = len(document.encode()) + added_tokens <= max_length
        if surely_fits and not any(sign in document for sign in _SIGNS_OF_LOST_PARTS):
            continue
        encoded = encoder.example(document)
        kept = truncate_example(encoded, max_length)
        if kept.ids:
            shortened += len(kept.ids) < len(encoded.ids)
        else:
            left_out += any(encoded.scored)
    return Cuts(shortened, left_out)


def _scattered_documents(corpus: Corpus) -> Iterator[tuple[int, str]]:
    """Yields every document with its position, in an order in which any prefix is a fair sample.

    The corpus is read in *blocks*, which are runs of neighbouring documents that start at `corpus.edges`. The blocks
    are visited in a fixed random order.
    """
    for start, stop in scattered_blocks(corpus.edges):
        yield from enumerate(corpus.read(start, stop), start)


def _take_sample(documents: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yields documents with their positions until the sample is full, and leaves the others in the iterator."""
    characters = 0
    for position, document in islice(documents, _MAX_SAMPLE_DOCUMENTS):
        yield position, document
        characters += len(document)
        if characters > _MAX_SAMPLE_CHARACTERS:
            return
