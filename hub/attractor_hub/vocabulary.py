"""Stops a tokenizer that lists the words of the user's data from being published unasked.

A run on a file of labelled sequences makes a token of each word and each label in the file. Its `tokenizer.json` would
therefore show names, numbers and any other private words to everyone. Such a tokenizer is recognized by its content,
and not by a record of the run, so the check also holds for a model that was trained further or saved again.
"""

from pathlib import Path

from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerBase

from attractor_data.sequences.generators import GENERATORS


def check_saved_vocabulary(folder: Path) -> None:
    """Checks that the tokenizer of a saved model may go to a public repository.

    Args:
        folder: The model's folder. It need not have a tokenizer.

    Raises:
        ValueError: If the tokenizer lists words of the user's data, or cannot be read.
    """
    path = folder / "tokenizer.json"
    if not path.is_file():
        return
    try:
        tokenizer = Tokenizer.from_file(str(path))
    except Exception as error:  # The tokenizers library raises nothing more specific.
        raise ValueError(f"{path} is damaged ({error}). Save the tokenizer again.") from error

    num_words = _count_data_words(tokenizer)
    if num_words:
        raise ValueError(
            f"{path} lists {num_words:,} words of the data that it was made from, and a public repository would show "
            "them to everyone. Nothing was uploaded. Run `attractor push` with --private, or with "
            "--publish_vocabulary if those words may be public. In Python, pass private=True or "
            "publish_vocabulary=True."
        )


def check_vocabulary_before_training(tokenizer: PreTrainedTokenizerBase) -> None:
    """Checks, before a run trains, that it will be able to push its tokenizer to a public repository.

    Args:
        tokenizer: The run's tokenizer.

    Raises:
        ValueError: If the tokenizer lists words of the user's data.
    """
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None:
        return
    num_words = _count_data_words(backend)
    if num_words:
        raise ValueError(
            f"This run's tokenizer lists {num_words:,} words of the data, and a public repository would show them to "
            "everyone. Add --hub_private_repo. Or, if those words may be public, train without --push_to_hub and "
            "--hub_model_id, and then run `attractor push` with --publish_vocabulary."
        )


def _count_data_words(tokenizer: Tokenizer) -> int:
    """Counts the tokens that are whole words of someone's data. Single characters and special tokens do not count.

    Only a word-level tokenizer is taken to hold such words, so any other kind, such as BPE, gives 0.
    """
    if not isinstance(tokenizer.model, models.WordLevel):
        return 0
    added_tokens = tokenizer.get_added_tokens_decoder().values()
    special_tokens = {token.content for token in added_tokens if token.special}
    tokens = tokenizer.get_vocab().keys() - special_tokens

    # `GENERATORS` make this package's synthetic tasks, whose words are no secret.
    for generator in GENERATORS.values():
        if tokens <= {*generator.words, *generator.answers}:
            return 0
    return sum(len(token) > 1 for token in tokens)
