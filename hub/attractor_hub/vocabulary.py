"""Stops a tokenizer that lists the words of the user's data from being published unasked.

A run on a file of labelled sequences makes a token of each word and each label in it. Such a tokenizer is recognized
by its own content, so the check also holds for older runs, and for models that were trained further or saved again.
"""

from pathlib import Path

from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerBase

from attractor_data.sequences.generators import GENERATORS


def _count_data_words(tokenizer: Tokenizer) -> int:
    """Counts the tokens that are whole words of someone's data. Single characters and our generators' words are not."""
    if not isinstance(tokenizer.model, models.WordLevel):
        return 0
    special = {token.content for token in tokenizer.get_added_tokens_decoder().values() if token.special}
    tokens = tokenizer.get_vocab().keys() - special
    if any(tokens <= {*generator.words, *generator.answers} for generator in GENERATORS.values()):
        return 0
    return sum(len(token) > 1 for token in tokens)


def check_saved_vocabulary(folder: Path) -> None:
    """Raises a ValueError if the tokenizer in `folder` lists words of the user's data, or cannot be read."""
    path = folder / "tokenizer.json"
    if not path.is_file():
        return
    try:
        tokenizer = Tokenizer.from_file(str(path))
    except Exception as error:  # tokenizers raises nothing more specific
        raise ValueError(f"{path} is damaged ({error}). Save the tokenizer again.") from error
    count = _count_data_words(tokenizer)
    if count:
        raise ValueError(
            f"{path} lists {count:,} words of the data that it was made from, and a public repository would show "
            "them to everyone. Nothing was uploaded. Run `attractor push` with --private, or with "
            "--publish_vocabulary if those words may be public. In Python, pass private=True or "
            "publish_vocabulary=True."
        )


def check_vocabulary_before_training(tokenizer: PreTrainedTokenizerBase) -> None:
    """Raises a ValueError if a run with this tokenizer could not push to a public repository when it ends."""
    backend = getattr(tokenizer, "backend_tokenizer", None)
    count = 0 if backend is None else _count_data_words(backend)
    if count:
        raise ValueError(
            f"This run's tokenizer lists {count:,} words of the data, and a public repository would show them to "
            "everyone. Add --hub_private_repo. Or, if those words may be public, train without --push_to_hub and "
            "--hub_model_id, and then run `attractor push` with --publish_vocabulary."
        )
