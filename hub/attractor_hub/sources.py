"""Finds a model's files in its source, and opens its tokenizer.

A source is the string by which a user names a model: a local folder, a Hub repository (`owner/name`, or
`owner/name@revision`), or the name of a model that comes with this package.
"""

import json
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer, processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.utils import cached_file

from attractor_data.files.hub_names import is_hub_id, split_revision
from attractor_data.files.json_files import read_json
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE

# The models that come with this package. Each has a folder here, under the name that users give.
INCLUDED_MODELS = Path(__file__).with_name("models")

# A bare `tokenizer.json`, which is one without a `tokenizer_config.json`, does not say which special token is which.
# So we look for these usual spellings in order.
_BOS_SPELLINGS = ("<|bos|>", "<s>", "<|endoftext|>")
_EOS_SPELLINGS = ("<|eos|>", "</s>", "<|endoftext|>")
_PAD_SPELLINGS = ("<|pad|>", "<pad>")


def resolve_included_model(source: str) -> str:
    """Replaces the name of a model that comes with this package by that model's folder.

    Args:
        source: Any source. A local path wins over an included model of the same name.

    Returns:
        The included model's folder, or else `source` as it is.
    """
    included_names = {folder.name for folder in INCLUDED_MODELS.iterdir()}
    if source in included_names and not Path(source).exists():
        return str(INCLUDED_MODELS / source)
    return source


def find_file(source: str, name: str) -> Path | None:
    """Finds one file of a folder or a Hub repository, and downloads it if need be.

    Args:
        source: A folder, or a Hub repository with or without a revision.
        name: The file's name, such as "config.json".

    Returns:
        The file's local path, or None if the source has no such file.

    Raises:
        OSError: If the source is not a folder, or the repository cannot be reached.
    """
    repo_id, revision = split_revision(source)
    if is_hub_id(repo_id):
        downloaded = cached_file(repo_id, name, revision=revision, _raise_exceptions_for_missing_entries=False)
        return None if downloaded is None else Path(downloaded)
    if not Path(source).is_dir():
        raise FileNotFoundError(f"{source} is not a folder. Give a folder, or a Hub repository as owner/name.")
    path = Path(source, name)
    return path if path.is_file() else None


def load_tokenizer(source: str, trust_remote_code: bool = False, config: Any = None) -> PreTrainedTokenizerFast:
    """Loads a tokenizer that transformers saved, or a bare `tokenizer.json`.

    A bare file encodes text exactly as the file says, so no BOS token is added unless the file adds one. Its special
    tokens are recognized by their spelling, and it gets a plain chat template.

    Args:
        source: A folder, a Hub repository, or the path of a `tokenizer.json`.
        trust_remote_code: Whether the tokenizer's own code may run.
        config: The configuration of the model in `source`, if it is loaded already. It is then not read again.

    Returns:
        The tokenizer.

    Raises:
        FileNotFoundError: If the source has no tokenizer.
        ValueError: If a bare file is not a tokenizer.
    """
    if Path(source).is_file():
        return _load_bare_tokenizer(Path(source))
    if find_file(source, "tokenizer_config.json"):
        name, revision = split_revision(source)
        return AutoTokenizer.from_pretrained(
            name, revision=revision, config=config, trust_remote_code=trust_remote_code
        )
    bare_file = find_file(source, "tokenizer.json")
    if bare_file is None:
        raise FileNotFoundError(
            f"{source} has no tokenizer. Save one there with `tokenizer.save_pretrained`, or name one with --tokenizer."
        )
    return _load_bare_tokenizer(bare_file)


def _load_bare_tokenizer(path: Path) -> PreTrainedTokenizerFast:
    """Wraps a `tokenizer.json` for transformers, and names the special tokens that it has."""
    content = json.dumps(read_json(path))
    try:
        backend = Tokenizer.from_str(content)
    except Exception as error:  # The tokenizers library raises nothing more specific.
        raise ValueError(f"{path} is not a tokenizer.json ({error}).") from error

    bos_token = _first_in_vocabulary(backend, _BOS_SPELLINGS)
    # Where there is only a BOS token, the start of the next document marks the end of this one.
    eos_token = _first_in_vocabulary(backend, _EOS_SPELLINGS) or bos_token
    pad_token = _first_in_vocabulary(backend, _PAD_SPELLINGS) or eos_token
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        bos_token=bos_token,
        eos_token=eos_token,
        pad_token=pad_token,
        chat_template=PLAIN_CHAT_TEMPLATE,
    )


def _first_in_vocabulary(backend: Tokenizer, tokens: tuple[str, ...]) -> str | None:
    """Returns the first of `tokens` that the tokenizer knows, or None."""
    for token in tokens:
        if backend.token_to_id(token) is not None:
            return token
    return None


def without_closing_token(tokenizer: PreTrainedTokenizerFast) -> PreTrainedTokenizerFast:
    """Returns a tokenizer that appends no token to a text, so that a model can continue a prompt.

    The tokenizers of T5 and BERT end every text with a special token. After that token, a language model would start
    a new document and ignore the prompt.

    Args:
        tokenizer: Any tokenizer.

    Returns:
        The same tokenizer if it appends nothing. Otherwise a copy that adds only the BOS token, if the original does.
        The closing token becomes the copy's EOS token, unless the original has one.
    """
    # Encoding a sample text with and without special tokens shows what the tokenizer puts around it.
    text_ids = tokenizer("a", add_special_tokens=False).input_ids
    full_ids = tokenizer("a", add_special_tokens=True).input_ids
    appends_a_token = bool(text_ids) and full_ids[-len(text_ids) :] != text_ids
    if not appends_a_token or not hasattr(tokenizer, "backend_tokenizer"):
        return tokenizer

    template = ["$A"]  # In a template of the tokenizers library, this stands for the text.
    template_tokens = []
    if full_ids[0] == tokenizer.bos_token_id:
        template.insert(0, tokenizer.bos_token)
        template_tokens.append((tokenizer.bos_token, tokenizer.bos_token_id))
    backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    backend.post_processor = processors.TemplateProcessing(template, special_tokens=template_tokens)

    closing_token = tokenizer.convert_ids_to_tokens(full_ids[-1])
    special_tokens = {"eos_token": closing_token} | tokenizer.special_tokens_map
    # The copy has the generic class, because a class such as T5's would put the closing token back when it is loaded.
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        **special_tokens,
        chat_template=tokenizer.chat_template,
        model_max_length=tokenizer.model_max_length,
    )


def special_token_ids(tokenizer: PreTrainedTokenizerFast) -> dict[str, int | None]:
    """Returns the fields that a model's configuration takes from its tokenizer.

    Args:
        tokenizer: The model's tokenizer.

    Returns:
        The `bos_token_id`, `eos_token_id` and `pad_token_id`, by those names.
    """
    return {
        "bos_token_id": tokenizer.bos_token_id,
        "eos_token_id": tokenizer.eos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
    }
