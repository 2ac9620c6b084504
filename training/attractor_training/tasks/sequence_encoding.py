"""Makes the tokenizer of a sequence task, and turns labelled sequences into token ids.

A row of data has one of two forms. It is a prompt as text with one answer, or a list of tokens with a label or none
for each. In both forms a label is a single token, which the model must predict at that position.

A generator is a built-in task that makes its own sequences, such as "cups", in which a ball is followed through swaps
of cups. A step is one move of such a task, such as a swap.
"""

from collections.abc import Iterable, Mapping, Sequence

from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from attractor_data.sequences.generators import GENERATORS, generate
from attractor_data.sequences.reading import Row
from attractor_data.tokenization.bpe import PAD
from attractor_data.tokenization.default_templates import PROMPT_ONLY_TEMPLATE
from attractor_eval.prompts import check_words_are_known
from attractor_eval.sequences import LabelledSequence
from modeling_attractor.losses import IGNORE_INDEX

UNKNOWN = "<|unk|>"
# A tokenizer that is made from the data may have at most this many tokens.
MAX_VOCAB_SIZE = 2**16


class SequenceEncoder:
    """Turns labelled rows into token ids.

    Args:
        tokenizer: Any tokenizer in which each label, and each token that can have a label, is a single token.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        self._tokenizer = tokenizer
        self._id_of_word = tokenizer.get_vocab()
        # A list of tokens opens with BOS exactly if the tokenizer opens a prompt with it.
        opens_with_bos = tokenizer("").input_ids[:1] == [tokenizer.bos_token_id]
        self._opening = [tokenizer.bos_token_id] if opens_with_bos else []

    def encode(self, row: Row) -> LabelledSequence:
        """Encodes one row.

        Args:
            row: The row, with at least one label.

        Returns:
            Its tokens up to the last label, and for each the label's id or `IGNORE_INDEX`.

        Raises:
            ValueError: The tokenizer lacks one of the row's words, or has several tokens for a label.
        """
        place, prompt, labels = row
        if isinstance(prompt, str):
            tokens = self._tokenizer(prompt, verbose=False).input_ids
            check_words_are_known(self._tokenizer, prompt, tokens, f"{place}: the prompt")
        else:
            tokens = self._opening + [self.token_id(word, place) for word in prompt]

        # The labels are aligned with the end of the tokens, so a prompt's single answer falls on its last token.
        label_ids = [IGNORE_INDEX if label is None else self.token_id(label, place) for label in labels]
        label_ids = [IGNORE_INDEX] * (len(tokens) - len(label_ids)) + label_ids
        # In a causal model, the tokens after the last label have no effect on the loss.
        while label_ids[-1] == IGNORE_INDEX:
            label_ids.pop()
        return LabelledSequence(tokens[: len(label_ids)], label_ids, len(label_ids))

    def generated(self, name: str, length: int, count: int, seed: str) -> list[LabelledSequence]:
        """Generates sequences of a built-in task, and encodes them.

        Args:
            name: The generator, such as "cups".
            length: The number of steps in each sequence.
            count: The number of sequences.
            seed: Any text. The same one gives the same sequences.

        Returns:
            The sequences. Their `length` counts steps, and not tokens.
        """
        sequences = []
        for words, labels in generate(name, length, count, seed):
            sequence = self.encode(Row(name, words, labels))
            sequences.append(sequence._replace(length=length))
        return sequences

    def token_id(self, word: str, place: str) -> int:
        """Looks up a word that must be a single token.

        Args:
            word: The word.
            place: Where the word stands in the data, for the error message.

        Returns:
            The id of its token.

        Raises:
            ValueError: The tokenizer has no token for the word, or needs several.
        """
        if word not in self._id_of_word:
            # The vocabulary may spell the word otherwise, as a byte-level tokenizer does.
            ids = self._tokenizer.encode(word, add_special_tokens=False)
            if len(ids) != 1 or ids[0] == self._tokenizer.unk_token_id:
                raise ValueError(
                    f"{place}: {word[:40]!r} is not one token of the model's tokenizer, as every label and every "
                    "labelled token must be. Change it, or train a new model without --tokenizer and --init_from."
                )
            self._id_of_word[word] = ids[0]
        return self._id_of_word[word]


def generator_tokenizer(name: str) -> PreTrainedTokenizerFast:
    """Returns a tokenizer with a token for each word and each answer of the built-in generator `name`."""
    generator = GENERATORS[name]
    return _word_tokenizer([*generator.answers, *generator.words], synonyms=generator.synonyms)


def rows_tokenizer(rows: Sequence[Row], unit: str) -> PreTrainedTokenizerFast:
    """Makes a tokenizer for the user's rows.

    A label is never fed back to the model, so an answer is one token however many words it has.

    Args:
        rows: All rows that the tokenizer must be able to encode.
        unit: What prompts are cut into: "words", "characters", or "auto", which is characters if no prompt has a space.

    Returns:
        A tokenizer with a token for each label, and for each word or character of the inputs.

    Raises:
        ValueError: Characters are asked for rows that are lists of tokens, or there are too many different tokens.
    """
    text_prompts = [row.prompt for row in rows if isinstance(row.prompt, str)]
    are_all_text = len(text_prompts) == len(rows)
    if unit == "characters" and not are_all_text:
        raise ValueError("Tokens that have labels of their own cannot be cut into characters. Leave out token_unit.")
    if unit == "auto":
        by_character = are_all_text and all(len(prompt.split()) == 1 for prompt in text_prompts)
    else:
        by_character = unit == "characters"

    inputs: set[str] = set()
    labels: set[str] = set()
    for row in rows:
        if isinstance(row.prompt, str) and not by_character:
            inputs.update(row.prompt.split())
        else:
            inputs.update(row.prompt)  # These are the characters of a text, or the tokens of a list.
        labels.update(label for label in row.labels if label is not None)
    return _word_tokenizer([*sorted(labels), *sorted(inputs)], by_character)


def _word_tokenizer(
    words: Iterable[str], by_character: bool = False, synonyms: Mapping[str, str] | None = None
) -> PreTrainedTokenizerFast:
    """Builds a tokenizer that cuts a prompt at white space or into characters, and adds nothing to it.

    Each of `words` becomes a token, in that order. `synonyms` maps other spellings to words, and they are replaced
    before a prompt is cut.
    """
    distinct_words = dict.fromkeys([*words, PAD, UNKNOWN])
    vocabulary = {word: index for index, word in enumerate(distinct_words)}
    if len(vocabulary) > MAX_VOCAB_SIZE:
        raise ValueError(
            f"There are {len(vocabulary):,} different tokens and labels, over the limit of {MAX_VOCAB_SIZE:,}. "
            "Pass --token_unit characters, or a --tokenizer."
        )
    backend = Tokenizer(models.WordLevel(vocabulary, UNKNOWN))
    respellings = [normalizers.Replace(synonym, word) for synonym, word in (synonyms or {}).items()]
    backend.normalizer = normalizers.Sequence([normalizers.NFC(), normalizers.Strip(), *respellings])
    if by_character:
        backend.pre_tokenizer = pre_tokenizers.Split(Regex(r"[\s\S]"), behavior="isolated")
        backend.decoder = decoders.Fuse()
    else:
        backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        pad_token=PAD,
        unk_token=UNKNOWN,
        padding_side="left",
        chat_template=PROMPT_ONLY_TEMPLATE,
    )
