"""Publishes a saved model in one commit, which replaces any older model there. It only reads the local folder."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, ModelCard, ModelCardData, get_token
from huggingface_hub.errors import HfHubHTTPError, HFValidationError
from huggingface_hub.utils import httpx, validate_repo_id
from transformers import PreTrainedTokenizerBase

from modeling_attractor.saving import CARD, has_same_weights, is_untouched, repository_files, with_current_scores

from .card import current_card, edited_card
from .published_files import model_files, superseded_files
from .records import CurrentRecords, current_records
from .vocabulary import check_saved_vocabulary, check_vocabulary_before_training

logger = logging.getLogger(__name__)


def files_to_publish(
    folder: str | Path, repo_id: str, private: bool = False, publish_vocabulary: bool = False
) -> dict[str, Path | bytes]:
    """Makes every check that `push` makes of a folder, and uploads nothing. It takes the arguments of `push`.

    Returns:
        Each name in the repository, with the file or the content that it would get.
    """
    folder = Path(folder)
    files, records = _checked_model(folder, repo_id, private or publish_vocabulary)
    return files | {CARD: current_card(folder, repo_id, records)}


def _checked_model(
    folder: Path, repo_id: str, may_publish_words: bool
) -> tuple[dict[str, Path | bytes], CurrentRecords]:
    _check_name(repo_id)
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


def prepare_repository(repo_id: str, private: bool = False, tokenizer: PreTrainedTokenizerBase | None = None) -> str:
    """Creates the repository if need be, and checks that the token may write to it.

    Args:
        repo_id: The repository, as owner/name.
        private: Whether it must be private.
        tokenizer: That of a run which will push when it ends, so that it learns of a refusal before it trains.

    Returns:
        The repository's full name.

    Raises:
        ValueError: If the name is not valid, or a public repository would get the words of the user's data.
        OSError: If there is no token, or the Hub refuses it or cannot be reached.
    """
    _check_name(repo_id)
    if tokenizer is not None and not private:
        check_vocabulary_before_training(tokenizer)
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


def _edited_card_on_hub(api: HfApi, repo_id: str) -> bytes | None:
    card = Path(api.hf_hub_download(repo_id, CARD)).read_bytes()
    # The Hub starts a repository with metadata alone, and `model.push_to_hub` with a form of empty fields.
    body = card.decode("utf-8", "replace").split("---", 2)[-1] if card.startswith(b"---") else card.decode("latin-1")
    blank = "[More Information Needed]"
    unfilled = body.count(blank) >= ModelCard.from_template(ModelCardData(), model_description="").text.count(blank)
    return card if body.strip() and not unfilled and not is_untouched(card) else None


def _card_to_upload(
    api: HfApi, repo_id: str, folder: Path, records: CurrentRecords, existing: dict[str, str | None]
) -> bytes:
    """A card that was edited in the folder comes first, then one that was edited on the Hub, and then ours."""
    card = current_card(folder, repo_id, records)
    on_hub = _edited_card_on_hub(api, repo_id) if CARD in existing and edited_card(folder) is None else None
    if on_hub is None:
        return card
    if has_same_weights(existing, records.checksums):
        logger.warning("Keeping the card on the Hub, which someone has edited.")
        return on_hub
    logger.warning(
        "Keeping the card on the Hub, which someone has edited, but not the older model's scores. "
        "Check that its own words hold for the new weights."
    )
    return with_current_scores(on_hub, card)


def push(folder: str | Path, repo_id: str, private: bool = False, publish_vocabulary: bool = False) -> str:
    """Uploads a saved model's weights, configuration, code, tokenizer and card in one commit.

    The same commit deletes the files of an older model in the repository. Files that the user added there stay.

    Args:
        folder: The folder of a saved model.
        repo_id: The repository, as owner/name. It is created if need be.
        private: Whether the repository must be private.
        publish_vocabulary: Whether a public repository may get a tokenizer that lists the words of the user's data.

    Returns:
        The repository's address.

    Raises:
        ValueError: If the weights are damaged or not finite, or words of the data would be published unasked.
        OSError: If a file or the token is missing, or the Hub refuses the upload or cannot be reached.
    """
    folder = Path(folder)
    # This comes first, so that a folder that cannot be published leaves no empty repository.
    files, records = _checked_model(folder, repo_id, private or publish_vocabulary)
    repo_id = prepare_repository(repo_id, private)
    api = HfApi()
    with _explained(repo_id):
        existing = repository_files(api, repo_id)
        files[CARD] = _card_to_upload(api, repo_id, folder, records, existing)
        additions = [CommitOperationAdd(name, content) for name, content in files.items()]
        deletions = [CommitOperationDelete(name) for name in superseded_files(existing, files)]
        api.create_commit(repo_id, [*additions, *deletions], commit_message="Upload the model")
    return f"{api.endpoint}/{repo_id}"
