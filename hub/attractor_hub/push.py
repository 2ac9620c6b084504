"""Implements `attractor push`, which publishes a saved model on the Hub.

A push checks the folder, creates the repository, chooses the model card, and then makes a single commit. That commit
adds the new model and deletes any older one, so the repository never holds a mix of the two. The local folder is only
read, so a push that fails can simply be run again.

The *records* are the small JSON files in the model's folder that say where it came from and how it scored. The card is
made from them. A card that this package writes ends with a checksum of its text, which shows whether someone has
*edited* it since. An edited card is kept.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, ModelCard, ModelCardData, get_token
from huggingface_hub.errors import HfHubHTTPError, HFValidationError
from huggingface_hub.utils import httpx, validate_repo_id
from transformers import PreTrainedTokenizerBase

from attractor_data.files.json_files import read_json
from modeling_attractor.saving import CARD, has_same_weights, is_untouched, repository_files, with_current_scores

from .card import current_card, edited_card
from .published_files import code_files, model_files, superseded_files
from .records import CurrentRecords, current_records
from .vocabulary import check_saved_vocabulary, check_vocabulary_before_training

logger = logging.getLogger(__name__)

# The default model card of huggingface_hub is a form, which has this text in every field that nobody has filled in.
_EMPTY_FIELD = "[More Information Needed]"


def push(folder: str | Path, repo_id: str, private: bool = False, publish_vocabulary: bool = False) -> str:
    """Uploads a saved model's weights, configuration, code, tokenizer and card in one commit.

    The same commit deletes the files of an older model in the repository. Files that the user added there stay.

    Args:
        folder: The folder of a saved model.
        repo_id: The repository, as owner/name. It is created if need be.
        private: Whether the repository must be private.
        publish_vocabulary: Whether a public repository may get a tokenizer that lists the words of the user's data.
            A run on a file of labelled sequences makes such a tokenizer, with a token for each word in the file.

    Returns:
        The repository's address.

    Raises:
        ValueError: If the weights are damaged or not finite, or words of the data would be published unasked.
        OSError: If a file or the token is missing, or the Hub refuses the upload or cannot be reached.
    """
    folder = Path(folder)
    # The folder is checked first, so that a model that cannot be published leaves no empty repository behind.
    files, records = _check_folder(folder, repo_id, may_publish_words=private or publish_vocabulary)
    repo_id = prepare_repository(repo_id, private)

    api = HfApi()
    with _explaining_hub_errors(repo_id):
        existing_files = repository_files(api, repo_id)
        files[CARD] = _choose_card(api, repo_id, folder, records, existing_files)
        older_code = _older_code_files(api, repo_id, set(existing_files), set(files))
        additions = [CommitOperationAdd(name, content) for name, content in files.items()]
        deletions = [CommitOperationDelete(name) for name in superseded_files(existing_files, files, older_code)]
        api.create_commit(repo_id, [*additions, *deletions], commit_message="Upload the model")
    return f"{api.endpoint}/{repo_id}"


def files_to_publish(
    folder: str | Path, repo_id: str, private: bool = False, publish_vocabulary: bool = False
) -> dict[str, Path | bytes]:
    """Makes every check that `push` makes of a folder, and lists what it would upload, without reaching the Hub.

    Args:
        folder: The folder of a saved model.
        repo_id: The repository, as owner/name.
        private: Whether the repository would be private.
        publish_vocabulary: Whether a public repository may get a tokenizer that lists the words of the user's data.

    Returns:
        Each name in the repository, with the local file or the content that it would get.

    Raises:
        ValueError: If the weights are damaged or not finite, or words of the data would be published unasked.
        FileNotFoundError: If a file of the model is missing.
    """
    folder = Path(folder)
    files, records = _check_folder(folder, repo_id, may_publish_words=private or publish_vocabulary)
    files[CARD] = current_card(folder, repo_id, records)
    return files


def prepare_repository(repo_id: str, private: bool = False, tokenizer: PreTrainedTokenizerBase | None = None) -> str:
    """Creates the repository if need be, and checks that the token may write to it.

    A run that will push when it ends calls this before its first step, so that it learns of a refusal in time.

    Args:
        repo_id: The repository, as owner/name. A name alone belongs to the token's user.
        private: Whether the repository must be private.
        tokenizer: The tokenizer of such a run, which is checked for the words of the user's data.

    Returns:
        The repository's full name.

    Raises:
        ValueError: If the name is not valid, if a repository that must be private is public, or if a public
            repository would get the words of the user's data.
        OSError: If there is no token, or the Hub refuses it or cannot be reached.
    """
    _check_repo_id(repo_id)
    if tokenizer is not None and not private:
        check_vocabulary_before_training(tokenizer)
    if get_token() is None:
        raise PermissionError("There is no Hugging Face token. Run `hf auth login`, or set HF_TOKEN.")

    api = HfApi()
    with _explaining_hub_errors(repo_id):
        # With None, a new repository gets its owner's default visibility. False would force it to be public.
        repo_url = api.create_repo(repo_id, private=True if private else None, exist_ok=True)
        if "/" not in repo_id:
            repo_id = repo_url.repo_id
        if private and api.model_info(repo_id).private is False:
            raise ValueError(f"{repo_id} exists and is public. Make it private on the Hub, or choose another name.")
        # Asking how to upload a file takes write access, and uploads nothing.
        api.preupload_lfs_files(repo_id, [CommitOperationAdd("config.json", b"{}")])
    return repo_id


def _check_folder(
    folder: Path, repo_id: str, may_publish_words: bool
) -> tuple[dict[str, Path | bytes], CurrentRecords]:
    """Makes the checks that need no network, and returns the files to upload, except the card, and the records.

    `may_publish_words` is whether the tokenizer may list the words of the user's data, as `push` describes.
    """
    _check_repo_id(repo_id)
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder. Give the folder of a saved model.")
    records = current_records(folder)
    files = model_files(folder, records)
    if not may_publish_words:
        check_saved_vocabulary(folder)
    if records.left_out:
        logger.warning(
            "The card leaves out the scores of %s, which are not known to belong to the weights now in %s. "
            "`attractor eval ... --record` measures these.",
            ", ".join(records.left_out),
            folder,
        )
    return files, records


def _check_repo_id(repo_id: str) -> None:
    """Raises a ValueError for a name that the Hub would refuse."""
    try:
        validate_repo_id(repo_id)
    except HFValidationError as error:
        raise ValueError(f"{repo_id!r} is not a valid repository name. Write it as owner/name. {error}") from error


def _choose_card(
    api: HfApi, repo_id: str, folder: Path, records: CurrentRecords, existing_files: dict[str, str | None]
) -> bytes:
    """Returns a card that was edited in the folder, or else one that was edited on the Hub, or else a new one.

    `existing_files` maps each file in the repository to its SHA-256, which is None for a small file. It shows whether
    the card on the Hub is about the same weights. If it is not, that card's scores are replaced.
    """
    local_card = current_card(folder, repo_id, records)
    if CARD not in existing_files or edited_card(folder) is not None:
        return local_card
    hub_card = Path(api.hf_hub_download(repo_id, CARD)).read_bytes()
    if is_untouched(hub_card) or _is_blank(hub_card):
        return local_card

    if has_same_weights(existing_files, records.checksums):
        logger.warning("Keeping the card on the Hub, which someone has edited.")
        return hub_card
    logger.warning(
        "Keeping the card on the Hub, which someone has edited, but not the older model's scores. "
        "Check that its own words hold for the new weights."
    )
    return with_current_scores(hub_card, local_card)


def _is_blank(card: bytes) -> bool:
    """Returns whether a card is metadata alone, as in a new repository, or the empty form of `model.push_to_hub`.

    Such a card has no checksum of ours, but nobody has written anything in it, so it may be replaced.
    """
    body = card.decode("utf-8", "replace")
    if body.startswith("---"):
        body = body.split("---", 2)[-1]  # The metadata lies between the first two of these marks.
    if not body.strip():
        return True
    empty_form = ModelCard.from_template(ModelCardData(), model_description="")
    return body.count(_EMPTY_FIELD) >= empty_form.text.count(_EMPTY_FIELD)


def _older_code_files(api: HfApi, repo_id: str, existing_names: set[str], uploaded_names: set[str]) -> list[str]:
    """Returns the code files of the Attractor model that is in the repository now, if there is one.

    A name alone does not tell them from the user's own files, and each release has other names. So the repository's
    code is downloaded, and the older model's imports are followed.
    """
    python_files = {name for name in existing_names if name.endswith(".py")}
    if "config.json" not in existing_names or python_files <= uploaded_names:
        return []
    folder = Path(api.snapshot_download(repo_id, allow_patterns=["config.json", *python_files]))
    try:
        model_type = str(read_json(folder / "config.json").get("model_type"))
        return code_files(folder) if model_type.startswith("attractor") else []
    except (FileNotFoundError, ValueError):
        return []  # The older model has no code, or is damaged, so no file is known to be its own.


@contextmanager
def _explaining_hub_errors(repo_id: str) -> Iterator[None]:
    """Turns a failed request to the Hub into an OSError that says what to do."""
    try:
        yield
    except HfHubHTTPError as error:
        status = error.response.status_code
        message = f"The Hub answered {status} for {repo_id}. {_advice_for(status)} {error.server_message or ''}"
        raise OSError(message.strip()) from error
    except (httpx.HTTPError, RuntimeError) as error:  # A failed upload of large files arrives as a RuntimeError.
        raise OSError(f"Could not reach the Hub for {repo_id} ({error}). Run the same command again.") from error


def _advice_for(status: int) -> str:
    """Returns what the user can do about an HTTP status, or an empty string if we cannot tell."""
    if status == HTTPStatus.UNAUTHORIZED:
        return "The token was not accepted. Run `hf auth login`, or set HF_TOKEN."
    if status == HTTPStatus.FORBIDDEN:
        return "The token may not write there. Use a write token, and your own name or organization as the owner."
    if status >= HTTPStatus.TOO_MANY_REQUESTS:  # A rate limit, or a fault of the server, is likely to pass.
        return "Nothing local has changed: run the same command again."
    return ""
