"""The tokenizer of a labelled task, and its sequences as token ids."""

from collections.abc import Iterable, Mapping, Sequence

from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from attractor_data.sequences.generators import GENERATORS, generate
from attractor_data.sequences.reading import Row
from attractor_data.tokenization.bpe import PAD
from attractor_data.tokenization.default_templates import PROMPT_ONLY_TEMPLATE
from attractor_eval.sampling import check_known
from attractor_eval.sequences import Labelled
from modeling_attractor.losses import IGNORE_INDEX

UNKNOWN = "<|unk|>"
MAX_VOCAB_SIZE = 2**16


def word_tokenizer(
    words: Iterable[str], characters: bool = False, synonyms: Mapping[str, str] | None = None
) -> PreTrainedTokenizerFast:
    """A token for each of `words`. It cuts a prompt at white space, or into characters, and adds nothing to it."""
    vocabulary = {word: index for index, word in enumerate(dict.fromkeys([*words, PAD, UNKNOWN]))}
    if len(vocabulary) > MAX_VOCAB_SIZE:
        raise ValueError(
            f"There are {len(vocabulary):,} different tokens and labels, over the limit of {MAX_VOCAB_SIZE:,}. "
            "Pass --token_unit characters, or a --tokenizer."
        )
    backend = Tokenizer(models.WordLevel(vocabulary, UNKNOWN))
    respellings = [normalizers.Replace(other, word) for other, word in (synonyms or {}).items()]
    backend.normalizer = normalizers.Sequence([normalizers.NFC(), normalizers.Strip(), *respellings])
    if characters:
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


def generator_tokenizer(name: str) -> PreTrainedTokenizerFast:
    generator = GENERATORS[name]
    return word_tokenizer([*generator.answers, *generator.words], synonyms=generator.synonyms)


def rows_tokenizer(rows: Sequence[Row], unit: str) -> PreTrainedTokenizerFast:
    """Labels are never fed back, so an answer is one token however many words it has."""
    prompts = [row.prompt for row in rows if isinstance(row.prompt, str)]
    only_prompts = len(prompts) == len(rows)
    if unit == "characters" and not only_prompts:
        raise ValueError("Tokens that have labels of their own cannot be cut into characters. Leave out token_unit.")
    unspaced = only_prompts and all(len(prompt.split()) == 1 for prompt in prompts)
    characters = unit == "characters" or (unit == "auto" and unspaced)
    inputs = {
        token
        for _, prompt, _ in rows
        for token in (prompt.split() if isinstance(prompt, str) and not characters else prompt)
    }
    labels = {label for row in rows for label in row.labels if label is not None}
    return word_tokenizer([*sorted(labels), *sorted(inputs)], characters)


class SequenceEncoder:
    """With any tokenizer, as long as each label, and each token that can have one, is a single token of it."""

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        self._tokenizer, self._ids = tokenizer, tokenizer.get_vocab()
        opening = tokenizer("").input_ids
        self._opening = opening[:1] if opening[:1] == [tokenizer.bos_token_id] else []

    def _id(self, word: str, place: str) -> int:
        if word not in self._ids:
            ids = self._tokenizer.encode(word, add_special_tokens=False)
            if len(ids) != 1 or ids[0] == self._tokenizer.unk_token_id:
                raise ValueError(
                    f"{place}: {word[:40]!r} is not one token of the model's tokenizer, as every label and every "
                    "labelled token must be. Change it, or train a new model without --tokenizer and --init_from."
                )
            self._ids[word] = ids[0]
        return self._ids[word]

    def encode(self, row: Row) -> Labelled:
        place, prompt, labels = row
        if isinstance(prompt, str):
            tokens = self._tokenizer(prompt, verbose=False).input_ids
            check_known(self._tokenizer, prompt, tokens, f"{place}: the prompt")
        else:
            tokens = self._opening + [self._id(word, place) for word in prompt]
        targets = [IGNORE_INDEX if label is None else self._id(label, place) for label in labels]
        targets = [IGNORE_INDEX] * (len(tokens) - len(targets)) + targets
        while targets[-1] == IGNORE_INDEX:  # no label can see these
            targets.pop()
        return Labelled(tokens[: len(targets)], targets, len(targets))

    def generated(self, name: str, length: int, count: int, seed: str) -> list[Labelled]:
        examples = generate(name, length, count, seed)
        return [self.encode(Row(name, *example))._replace(length=length) for example in examples]
