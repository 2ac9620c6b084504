"""How many tokens a corpus has and how many of them are scored, from all of a small one or a sample of a large one."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

from ..text.document_types import Conversation, Example
from ..text.random_access import Corpus
from ..text.split import shuffled
from .encoder import DocumentEncoder, Encoded

_MOST_DOCUMENTS, _MOST_CHARACTERS = 20_000, 3 * 10**7


class Survey(NamedTuple):
    documents: int
    conversations: int
    tokens: int
    trained_tokens: int
    shortened: int  # examples that are longer than a row
    too_long: int  # those of which no scored token fits
    unscored: int  # those that have none at all
    left_out: list[int]  # the numbers of the last two kinds, as far as they were seen
    estimated: bool


def fitted_example(encoded: Encoded, longest: int | None) -> Encoded:
    """Its start, as far as `longest` inputs go. Empty if nothing there is scored."""
    kept = encoded.start(longest and longest + 1)
    return kept if any(kept.scored) else Encoded([], [])


def _sample(corpus: Corpus) -> Iterator[tuple[int, str]]:
    documents = characters = 0
    for block in shuffled(len(corpus.edges) - 1, 0):
        first, end = map(int, corpus.edges[block : block + 2])
        for number, text in enumerate(corpus.read(first, end), first):
            yield number, text
            documents, characters = documents + 1, characters + len(text)
            if documents == _MOST_DOCUMENTS or characters > _MOST_CHARACTERS:
                return


def survey(
    corpus: Corpus, encoder: DocumentEncoder, longest: int | None = None, counts: Callable[[str], bool] = bool
) -> Survey:
    """Of the documents that `counts` accepts, with examples in rows of `longest` tokens."""
    totals, left_out, seen = Counter[str](), [], 0
    for number, text in _sample(corpus):
        seen += 1
        if not counts(text):
            continue
        whole = encoder.example(text)
        kept = fitted_example(whole, longest) if isinstance(text, Example) else whole
        totals.update(documents=1, conversations=isinstance(text, Conversation), tokens=len(kept.ids))
        totals.update(trained_tokens=sum(kept.scored), shortened=0 < len(kept.ids) < len(whole.ids))
        if not kept.ids:
            totals["too_long" if any(whole.scored) else "unscored"] += 1
            left_out.append(number)
    scaled = (round(totals[name] * len(corpus) / seen) for name in Survey._fields[:-2])
    return Survey._make([*scaled, left_out, seen < len(corpus)])


def shortfalls(found: Survey, longest: int | None) -> Iterator[str]:
    """Sentences on the examples that are not trained on whole."""
    about, of_all = "About " * found.estimated, f"of {found.documents:,} examples"
    if over := found.shortened + found.too_long:
        yield (
            f"{about}{over:,} {of_all} are longer than {longest:,} tokens: {found.shortened:,} lose their end, and "
            f"{found.too_long:,} are left out, as no answer begins in time. Raise --sequence_length to keep them."
        )
    if found.unscored:
        yield f"{about}{found.unscored:,} {of_all} have no answer to score, and are left out."


def marked_text(encoder: DocumentEncoder, encoded: Encoded) -> str:
    """With what is scored in ⟦ ⟧."""
    text, done, end = "", "", 0
    for is_scored, run in groupby(encoded.scored):
        end += len(list(run))
        so_far = encoder.decode(encoded.ids[:end])
        so_far = so_far if end == len(encoded.ids) else so_far.rstrip("\ufffd")  # part of a character
        text, done = text + (f"⟦{so_far[len(done) :]}⟧" if is_scored else so_far[len(done) :]), so_far
    return text
