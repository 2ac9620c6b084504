"""Finds a model's files in a folder or on the Hub, and opens its tokenizer."""

import json
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer, processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.utils import cached_file

from attractor_data.files.json_files import read_json
from attractor_data.files.names import is_hub_id, without_revision
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE

INCLUDED = Path(__file__).with_name("models")


def or_included(source: str) -> str:
    """The folder of the model of that name that comes with this package, unless there is such a path here."""
    is_included = source in {folder.name for folder in INCLUDED.iterdir()} and not Path(source).exists()
    return str(INCLUDED / source) if is_included else source


def find_file(source: str, name: str) -> Path | None:
    """A file of a folder or of a Hub repository, downloaded if need be. None if there is no such file."""
    repository, revision = without_revision(source)
    if is_hub_id(repository):
        found = cached_file(repository, name, revision=revision, _raise_exceptions_for_missing_entries=False)
        return None if found is None else Path(found)
    if not Path(source).is_dir():
        raise FileNotFoundError(f"{source} is not a folder. Give a folder, or a Hub repository as owner/name.")
    return path if (path := Path(source, name)).is_file() else None


def load_tokenizer(source: str, trust_remote_code: bool = False, config: Any = None) -> PreTrainedTokenizerFast:
    """From a saved tokenizer, or from a bare tokenizer.json: the file itself, or its folder or repository.

    With its model's `config`, that is not read again.
    """
    if Path(source).is_file():
        return _bare_tokenizer(Path(source))
    if find_file(source, "tokenizer_config.json"):
        name, revision = without_revision(source)
        return AutoTokenizer.from_pretrained(
            name, revision=revision, config=config, trust_remote_code=trust_remote_code
        )
    if path := find_file(source, "tokenizer.json"):
        return _bare_tokenizer(path)
    raise FileNotFoundError(
        f"{source} has no tokenizer. Save one there with `tokenizer.save_pretrained`, or name one with --tokenizer."
    )


def _bare_tokenizer(path: Path) -> PreTrainedTokenizerFast:
    """Names the special tokens that the file has. It encodes as the file does, so no BOS is added."""
    content = json.dumps(read_json(path))
    try:
        backend = Tokenizer.from_str(content)
    except Exception as error:  # tokenizers raises nothing more specific
        raise ValueError(f"{path} is not a tokenizer.json ({error}).") from error

    def first_known(*tokens: str) -> str | None:
        return next((token for token in tokens if backend.token_to_id(token) is not None), None)

    bos = first_known("<|bos|>", "<s>", "<|endoftext|>")
    # Where there is only a BOS, the start of the next document is the end of this one.
    eos = first_known("<|eos|>", "</s>", "<|endoftext|>") or bos
    pad = first_known("<|pad|>", "<pad>") or eos
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token=bos, eos_token=eos, pad_token=pad, chat_template=PLAIN_CHAT_TEMPLATE
    )


def for_continuing(tokenizer: PreTrainedTokenizerFast) -> PreTrainedTokenizerFast:
    """T5's and BERT's close every text, and so every prompt. This one does not, and has that token as its EOS."""
    bare, closed = (tokenizer("a", add_special_tokens=added).input_ids for added in (False, True))
    if not bare or closed[-len(bare) :] == bare or not hasattr(tokenizer, "backend_tokenizer"):
        return tokenizer
    backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    opening = [(tokenizer.bos_token, closed[0])] if closed[0] == tokenizer.bos_token_id else []
    backend.post_processor = processors.TemplateProcessing([*dict(opening), "$A"], special_tokens=opening)
    # Of no model's own class, which would put the closing token back when it is loaded.
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        **{"eos_token": tokenizer.convert_ids_to_tokens(closed[-1])} | tokenizer.special_tokens_map,
        chat_template=tokenizer.chat_template,
        model_max_length=tokenizer.model_max_length,
    )


def special_token_ids(tokenizer: PreTrainedTokenizerFast) -> dict[str, int | None]:
    """The fields that a model's configuration shares with its tokenizer."""
    return {name: getattr(tokenizer, name) for name in ("bos_token_id", "eos_token_id", "pad_token_id")}
