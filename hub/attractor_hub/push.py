"""Publishes a saved model in one commit. It only reads the local folder."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from huggingface_hub import CommitOperationAdd, HfApi, ModelCard, ModelCardData, get_token
from huggingface_hub.errors import HfHubHTTPError, HFValidationError, RemoteEntryNotFoundError
from huggingface_hub.utils import httpx, validate_repo_id
from safetensors import SafetensorError, safe_open
from transformers.dynamic_module_utils import get_relative_import_files

from attractor_data.files.json_files import read_json

from .card import CARD, edited_card, is_untouched, render_card
from .loading import load_config
from .records import PLOT
from .trained_weights import TRAINED_RECORD, TRAINED_WEIGHTS

logger = logging.getLogger(__name__)

_WEIGHTS, _WEIGHTS_INDEX = "model.safetensors", "model.safetensors.index.json"
_OPTIONAL_FILES = (
    *("generation_config.json", "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json"),
    *(
        "added_tokens.json",
        "vocab.json",
        "merges.txt",
        "tokenizer.model",
        "chat_template.jinja",
        "processor_config.json",
    ),
)
# Libraries note in these where they loaded from.
_JSON_WITH_PATHS = ("config.json", "tokenizer_config.json")
_PATH_FIELDS = ("_name_or_path", "name_or_path", "tokenizer_file", "vocab_file", "merges_file")


def files_to_publish(folder: str | Path, repo_id: str) -> dict[str, Path | bytes]:
    """Each name in the repository, with the file or the content that it will get."""
    folder = Path(folder)
    _check_name(repo_id)
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder. Give the folder of a saved model.")
    config = load_config(str(folder))
    if not config.model_type.startswith("attractor"):
        raise ValueError(f"{folder} holds a {config.model_type} model. Publish it with `hf upload`.")
    is_local = os.path.isabs(getattr(config, "backbone_name", None) or "")
    if not (folder / TRAINED_RECORD).is_file():
        names = ["config.json", *_weight_files(folder), *_code_files(folder)]
    elif is_local or os.path.isabs(read_json(folder / TRAINED_RECORD).get("base") or ""):
        raise ValueError(
            f"{folder} lacks its backbone, which is a local folder that nobody else can fetch. Load it with "
            "attractor_hub.load_language_model, save the whole model and its tokenizer, and push those."
        )
    else:
        names = ["config.json", TRAINED_RECORD, TRAINED_WEIGHTS]
    private = (*_PATH_FIELDS, "backbone_name") if is_local else _PATH_FIELDS
    names += [name for name in (*_OPTIONAL_FILES, PLOT) if (folder / name).is_file()]
    files: dict[str, Path | bytes] = {name: folder / name for name in names}
    for name in files.keys() & _JSON_WITH_PATHS:
        fields = {key: value for key, value in read_json(folder / name).items() if key not in private}
        files[name] = (json.dumps(fields, indent=2) + "\n").encode()
    files[CARD] = edited_card(folder) or render_card(folder, repo_id).encode()
    return files


def _weight_files(folder: Path) -> list[str]:
    sharded = not (folder / _WEIGHTS).is_file() and (folder / _WEIGHTS_INDEX).is_file()
    shards = sorted(set(read_json(folder / _WEIGHTS_INDEX)["weight_map"].values())) if sharded else [_WEIGHTS]
    for shard in shards:
        try:
            with safe_open(folder / Path(shard).name, "pt"):
                pass
        except (SafetensorError, FileNotFoundError) as error:
            raise ValueError(f"{folder / shard} is missing or damaged. Save the model again.") from error
    return [Path(shard).name for shard in shards] + [_WEIGHTS_INDEX] * sharded


def _code_files(folder: Path) -> list[str]:
    classes = read_json(folder / "config.json").get("auto_map", {}).values()
    entry_points = {folder / Path(f"{name.rpartition('.')[0]}.py").name for name in classes}
    try:
        imported = {Path(file) for entry in entry_points for file in get_relative_import_files(entry)}
    except FileNotFoundError:
        imported = set()
    if not imported:
        raise FileNotFoundError(f"{folder} lacks some of its model code. Load the model and save it again.")
    return sorted(file.name for file in entry_points | imported)


def _check_name(repo_id: str) -> None:
    try:
        validate_repo_id(repo_id)
    except HFValidationError as error:
        raise ValueError(f"{repo_id!r} is not a valid repository name. Write it as owner/name. {error}") from error


@contextmanager
def _explained(repo_id: str) -> Iterator[None]:
    try:
        yield
    except HfHubHTTPError as error:
        status = error.response.status_code
        advice = {
            401: "The token was not accepted. Run `hf auth login`, or set HF_TOKEN.",
            403: "The token may not write there. Use a write token, and your own name or organization as the owner.",
        }.get(status, "Nothing local has changed: run the same command again." if status >= 429 else "")
        raise OSError(
            f"The Hub answered {status} for {repo_id}. {advice} {error.server_message or ''}".strip()
        ) from error
    except (httpx.HTTPError, RuntimeError) as error:  # a failed upload of large files arrives as a RuntimeError
        raise OSError(f"Could not reach the Hub for {repo_id} ({error}). Run the same command again.") from error


def prepare_repository(repo_id: str, private: bool = False) -> str:
    """Creates the repository if need be, checks that the token may write to it, and returns its full name."""
    _check_name(repo_id)
    if get_token() is None:
        raise PermissionError("There is no Hugging Face token. Run `hf auth login`, or set HF_TOKEN.")
    api = HfApi()
    with _explained(repo_id):
        created = api.create_repo(repo_id, private=private or None, exist_ok=True)
        repo_id = repo_id if "/" in repo_id else created.repo_id
        if private and api.model_info(repo_id).private is False:
            raise ValueError(f"{repo_id} exists and is public. Make it private on the Hub, or choose another name.")
        # Asking how to upload a file takes write access, and uploads nothing.
        api.preupload_lfs_files(repo_id, [CommitOperationAdd("config.json", b"{}")])
    return repo_id


def _has_edited_card(api: HfApi, repo_id: str) -> bool:
    try:
        card = Path(api.hf_hub_download(repo_id, CARD)).read_bytes()
    except RemoteEntryNotFoundError:
        return False
    # The Hub starts a repository with metadata alone, and `model.push_to_hub` with a form of empty fields.
    body = card.decode("utf-8", "replace").split("---", 2)[-1] if card.startswith(b"---") else card.decode("latin-1")
    blank = "[More Information Needed]"
    unfilled = body.count(blank) >= ModelCard.from_template(ModelCardData(), model_description="").text.count(blank)
    return bool(body.strip()) and not unfilled and not is_untouched(card)


def push(folder: str | Path, repo_id: str, private: bool = False) -> str:
    """Uploads weights, configuration, model code, tokenizer and card, and returns the repository's address."""
    files_to_publish(folder, repo_id)  # a folder that cannot be published must not leave an empty repository
    repo_id = prepare_repository(repo_id, private)
    files = files_to_publish(folder, repo_id)
    api = HfApi()
    with _explained(repo_id):
        if edited_card(Path(folder)) is None and _has_edited_card(api, repo_id):
            logger.warning("Keeping the card on the Hub, which someone has edited.")
            del files[CARD]
        operations = [CommitOperationAdd(name, content) for name, content in files.items()]
        api.create_commit(repo_id, operations, commit_message="Upload the model")
    return f"{api.endpoint}/{repo_id}"
