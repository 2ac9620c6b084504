"""Saves and pushes a model so that it replaces the whole of an older model in that folder or Hub repository.

transformers writes the new files over the old ones and deletes little. Weights of another layout then stay, and a
loader may take them. The scores on the old model's card stay too. `ReplacingModel`, the base class of all our models,
removes both.

The file has four parts: the files that hold weights, the model card, what is uploaded to the Hub, and `ReplacingModel`.
`attractor_hub` uses the first three as well. They are here because a saved model needs them without that package.
"""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import CommitInfo, CommitOperationAdd, CommitOperationDelete, HfApi, ModelCard, ModelCardData
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.hf_api import RepoFile
from safetensors import SafetensorError, safe_open
from torch import Tensor
from transformers import PreTrainedModel

# The files that hold weights.

WEIGHTS = "model.safetensors"
WEIGHTS_INDEX = "model.safetensors.index.json"
# A model on a pretrained backbone can store only its trained weights. It then has these two in place of those above.
TRAINED_WEIGHTS = "trained.safetensors"
TRAINED_RECORD = "trained.json"
# transformers applies an adapter that it finds beside a model's weights.
ADAPTER_FILES = ("adapter_config.json", "adapter_model.safetensors", "adapter_model.bin")

# The names under which transformers stores all of a model's weights: one file, shards, or the index of the shards.
_TRANSFORMERS_WEIGHTS = re.compile(r"(model|pytorch_model)(-\d{5}-of-\d{5})?\.(safetensors|bin)(\.index\.json)?")


def is_weight_file(name: str) -> bool:
    """Tells whether a loader takes a file for a model's weights, or for their index.

    Args:
        name: The file's name, without a folder.

    Returns:
        True for the weights of a model. An adapter's, or a variant's such as model.fp16.safetensors, do not count.
    """
    return name in (TRAINED_WEIGHTS, TRAINED_RECORD) or _TRANSFORMERS_WEIGHTS.fullmatch(name) is not None


def superseded_weights(existing: Iterable[str], written: Iterable[str]) -> list[str]:
    """Returns the files of an older model's weights that a loader could take in place of the new ones.

    Args:
        existing: The names of the files that are in the folder or repository now.
        written: The names of the files that are about to be written there.

    Returns:
        The names to delete. There are none if only an adapter or a variant is written, as those go with a model.
    """
    new_names = set(written)
    if not any(map(is_weight_file, new_names)):
        return []
    leftover_names = set(existing) - new_names
    return sorted(name for name in leftover_names if is_weight_file(name) or name in ADAPTER_FILES)


def _holds_tensors(name: str) -> bool:
    """Returns whether the file of this name holds a model's tensors, and is not only an index or a record."""
    return is_weight_file(name) and not name.endswith(".json")


def weight_checksums(folder: Path) -> dict[str, str]:
    """Hashes a model's weights. These checksums tie a score to the weights that it was measured on.

    Args:
        folder: The model's folder.

    Returns:
        The SHA-256 of each file of tensors, by its name.
    """
    checksums = {}
    for path in sorted(folder.iterdir()):
        if _holds_tensors(path.name):
            with path.open("rb") as file:
                checksums[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return checksums


def check_finite(name: str, tensor: Tensor, source: object) -> None:
    """Checks one weight before it is published.

    Args:
        name: The weight's name.
        tensor: Its values. Integers and tensors on the meta device always pass.
        source: What the error calls the weight's model, such as its path.

    Raises:
        ValueError: If the weight has a NaN or an infinity.
    """
    if tensor.is_meta or not tensor.is_floating_point():
        return
    values = tensor.float() if tensor.element_size() == 1 else tensor  # float8 has no isfinite
    if not torch.isfinite(values).all():
        raise ValueError(
            f"The weights of {source} are not finite: {name} has a NaN or an infinity. Nothing was uploaded. "
            "Publish an earlier checkpoint, or train again with a lower learning rate."
        )


def check_weight_file(path: Path) -> dict[str, int]:
    """Reads a safetensors file, one tensor at a time, to check that it is complete and finite.

    Args:
        path: The file.

    Returns:
        The number of values in each tensor, by name.

    Raises:
        ValueError: If the file is missing, is cut short, or has a value that is not finite.
    """
    sizes = {}
    try:
        with safe_open(path, "pt") as file:
            for name in file.keys():  # noqa: SIM118  (it is no dict, and cannot be iterated)
                tensor = file.get_tensor(name)
                check_finite(name, tensor, path)
                sizes[name] = tensor.numel()
    except (SafetensorError, FileNotFoundError) as error:
        raise ValueError(f"{path} is missing or damaged. Save the model again.") from error
    return sizes


# The model card.

CARD = "README.md"
PLOT = "training.png"  # the plot of the training run, which the card shows

# A card that we write ends in a seal: a comment with a checksum of the text above it. An edit breaks the seal.
_SEAL_WORDS = "Written by modeling-attractor. Once edited, it is left alone."
_SEAL = re.compile(rf"\n<!-- {re.escape(_SEAL_WORDS)} ([0-9a-f]{{16}}) -->\n?\Z")

# These regular expressions match the parts of a card that are true of one set of weights only.
_PARTS_ABOUT_THE_WEIGHTS = (
    r"^model-index:.*\n(?:(?: |- ).*\n)*",  # the scores that the Hub shows
    r"^\*\*Its training diverged, .*\n+",
    r"^The weights are converted from .*\n+",
    r"^## Measured\n+(?:\|.*\n)+\n*",
    r"^## Training\n+.*by this recipe:\n+(`{3,})yaml\n(?s:.*?)\n\1\n+",
    rf"^!\[.*\]\({re.escape(PLOT)}\)\n+",
    # transformers' Trainer writes these two.
    r"^It achieves the following results on the evaluation set:\n(?:- .*\n)+",
    r"^### Training results\n+(?:\|.*\n)+\n*",
)


def _digest(text: str) -> str:
    """Returns the checksum that a seal holds."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_text(card: bytes) -> str:
    """Decodes a card, whatever line ends its editor gave it. Bytes that are not UTF-8 survive encoding again."""
    return card.decode("utf-8-sig", "surrogateescape").replace("\r\n", "\n")


def sealed(text: str) -> str:
    """Seals a card that we have written, so that `is_untouched` can later tell whether a person has edited it.

    Args:
        text: The card.

    Returns:
        The card, with a checksum of its text in a comment at the end.
    """
    return f"{text}\n<!-- {_SEAL_WORDS} {_digest(text)} -->\n"


def is_untouched(card: bytes) -> bool:
    """Tells whether a card may be replaced without losing a person's words.

    Args:
        card: The contents of the card's file.

    Returns:
        True if we wrote the card, and nobody has changed it since.
    """
    text = card.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    seal = _SEAL.search(text)
    return seal is not None and seal[1] == _digest(text[: seal.start()])


def with_current_scores(card: bytes, current_card: bytes = b"") -> bytes:
    """Replaces what a card says was measured on older weights, and keeps every word that a person added.

    Args:
        card: A card that was written for other weights.
        current_card: Our card for the weights that will lie beside it. Without one, the old scores are only removed.

    Returns:
        The card, in which any scores, record of training or plot are replaced by those of `current_card`, or removed
        if that has none. A part that only `current_card` has is not added.
    """
    text = _as_text(card)
    current_text = _as_text(current_card)
    for part in _PARTS_ABOUT_THE_WEIGHTS:
        old_part = re.search(part, text, re.MULTILINE)
        current_part = re.search(part, current_text, re.MULTILINE)
        if old_part:
            replacement = current_part[0] if current_part else ""
            text = text[: old_part.start()] + replacement + text[old_part.end() :]
    if text == _as_text(card):
        return card  # with its own line ends
    return text.encode("utf-8", "surrogateescape")


# What is uploaded to the Hub.

# In these fields of a configuration, libraries note the path that they loaded from.
_PATH_FIELDS = ("_name_or_path", "name_or_path", "cache_dir")
_PATH_FIELDS_OF_TOKENIZERS = ("tokenizer_file", "vocab_file", "merges_file", "special_tokens_map_file")


def without_local_paths(fields: dict[str, Any]) -> dict[str, Any]:
    """Removes the fields of a configuration that would give away a path on the user's machine.

    Args:
        fields: A model's or a tokenizer's configuration, as its JSON file has it.

    Returns:
        A copy without those fields, at any depth.
    """
    private_names = {*_PATH_FIELDS, *_PATH_FIELDS_OF_TOKENIZERS}
    if not fields.get("backbone_revision"):  # only a backbone from the Hub has one
        private_names.add("backbone_name")
    return {
        name: without_local_paths(value) if isinstance(value, dict) else value
        for name, value in fields.items()
        if name not in private_names
    }


def repository_files(api: HfApi, repo_id: str, revision: str | None = None) -> dict[str, str | None]:
    """Lists the files at the top of a model's repository.

    Args:
        api: The client of the Hub.
        repo_id: The repository.
        revision: Its branch, tag or commit. By default it is the main branch.

    Returns:
        The SHA-256 of each file, by its name. The Hub keeps one only for large files, so a small file has None.
    """
    entries = api.list_repo_tree(repo_id, revision=revision)
    return {entry.path: entry.lfs.sha256 if entry.lfs else None for entry in entries if isinstance(entry, RepoFile)}


def has_same_weights(files: Mapping[str, str | None], checksums: Mapping[str, str]) -> bool:
    """Tells whether a folder or a repository holds exactly the given weights.

    Args:
        files: The SHA-256 of its files, by name, as `repository_files` returns them.
        checksums: The weights to compare with, as `weight_checksums` returns them.

    Returns:
        True if its files of tensors have just those names and checksums.
    """
    return {name: checksum for name, checksum in files.items() if _holds_tensors(name)} == checksums


# Saving and pushing.


class ReplacingModel(PreTrainedModel):
    """Makes a model's `save_pretrained` and `push_to_hub` replace the whole of an older model.

    As the base of all our models, it also keeps their `from_pretrained` from fetching code unasked.
    """

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Loads a model as transformers does, but fetches kernels from the Hub only with `use_kernels=True`.

        On a GPU, transformers would by default download such code and run it.

        Args:
            pretrained_model_name_or_path: A folder or a Hub repository.
            *args: The further arguments of `PreTrainedModel.from_pretrained`.
            **kwargs: Its keyword arguments.

        Returns:
            The model.
        """
        kwargs.setdefault("use_kernels", "kernel_config" in kwargs)
        return super().from_pretrained(pretrained_model_name_or_path, *args, **kwargs)

    def save_pretrained(
        self,
        save_directory: str | os.PathLike,
        is_main_process: bool = True,
        state_dict: dict | None = None,
        push_to_hub: bool = False,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Saves as any transformers model does, and then removes the weights and scores of an older model there.

        The files are written to a scratch folder first, so a save that fails leaves the older model as it was.

        Args:
            save_directory: The folder. The user's own files in it stay.
            is_main_process: Whether this process is the one that writes.
            state_dict: The weights to save, if not the model's own.
            push_to_hub: Whether to upload the saved files too, as `push_to_hub` does.
            *args: Further arguments of `PreTrainedModel.save_pretrained`.
            **kwargs: Further keyword arguments of that method.

        Raises:
            FileExistsError: If the folder holds a PEFT adapter, which loading would apply to the new weights.
            ValueError: If weights that are not finite would be uploaded.
        """
        if push_to_hub:
            self._check_publishable(state_dict)
        if kwargs.get("distributed_checkpoint") or not self.should_save_on_this_rank(is_main_process):
            super().save_pretrained(save_directory, is_main_process, state_dict, push_to_hub, *args, **kwargs)
            return
        folder = Path(save_directory)
        folder.mkdir(parents=True, exist_ok=True)
        if push_to_hub:
            kwargs.setdefault("repo_id", folder.resolve().name)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            try:
                super().save_pretrained(scratch, is_main_process, state_dict, push_to_hub, *args, **kwargs)
            except Exception:
                # transformers writes the card just before it uploads. A failed upload must not lose the save.
                if Path(scratch, CARD).exists():
                    _move_model(Path(scratch), folder)
                raise
            _move_model(Path(scratch), folder)

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        """Uploads the model in one commit, which also removes the weights and scores of an older model there.

        Args:
            *args: The arguments of `PreTrainedModel.push_to_hub`, of which the first is the repository.
            **kwargs: The keyword arguments of that method.

        Returns:
            The commit.

        Raises:
            ValueError: If a weight is not finite.
        """
        self._check_publishable()
        return super().push_to_hub(*args, **kwargs)

    def _check_publishable(self, state_dict: Mapping[str, Tensor] | None = None) -> None:
        """Raises if a weight is not finite, before a repository is made. Offloaded weights are checked on upload."""
        for name, tensor in (state_dict or self.state_dict()).items():
            check_finite(name, tensor, "this model")

    def _upload_modified_files(
        self,
        working_dir: str | os.PathLike,
        repo_id: str,
        files_timestamps: dict[str, float],
        commit_message: str | None = None,
        token: bool | str | None = None,
        create_pr: bool = False,
        revision: str | None = None,
        commit_description: str | None = None,
    ) -> CommitInfo:
        """Makes the commit of any push. It replaces transformers' method, which adds files but cannot delete any."""
        folder = Path(working_dir)
        uploads = _files_to_upload(folder, files_timestamps)
        api = HfApi(token=token)
        if revision is not None and not revision.startswith("refs/pr"):
            _create_branch(api, repo_id, revision, create_pr)
        remote_files = repository_files(api, repo_id, revision)
        deletions = superseded_weights(remote_files, uploads)
        uploads_weights = any(map(is_weight_file, uploads))
        if uploads_weights and not has_same_weights(remote_files, weight_checksums(folder)):
            # transformers has copied the repository's card into the folder.
            uploads[CARD] = _card_for_other_weights((folder / CARD).read_bytes(), self.model_tags)
            if PLOT in remote_files:
                deletions.append(PLOT)
        additions = [CommitOperationAdd(name, content) for name, content in uploads.items()]
        return api.create_commit(
            repo_id,
            [*additions, *map(CommitOperationDelete, deletions)],
            commit_message=commit_message or "Upload the model",
            commit_description=commit_description,
            create_pr=create_pr,
            revision=revision,
        )


def _move_model(scratch: Path, folder: Path) -> None:
    """Moves a model that was just saved into its folder, and removes the weights and scores of an older model."""
    (scratch / CARD).unlink(missing_ok=True)  # a push has put the repository's card here
    # config.json goes last, so that a new folder does not look like a model before all its files are there.
    written = sorted(os.listdir(scratch), key=lambda name: name == "config.json")
    superseded = superseded_weights(os.listdir(folder), written)
    if ADAPTER_FILES[0] in superseded:
        raise FileExistsError(
            f"{folder} holds a PEFT adapter, which loading would apply to the new weights. "
            f"Save to another folder, or move {ADAPTER_FILES[0]} and the adapter's weights away."
        )
    if any(map(is_weight_file, written)):
        _remove_old_scores(folder, scratch)
    for name in written:
        (scratch / name).replace(folder / name)
    for name in filter(is_weight_file, superseded):
        (folder / name).unlink()


def _remove_old_scores(folder: Path, scratch: Path) -> None:
    """If `scratch` has other weights than `folder`, deletes an untouched card, or strips an edited one's scores.

    `scratch` has the model that was just saved, and `folder` has the older one with its card. A card is untouched if we
    wrote it and nobody has edited it, so deleting it loses nobody's words.
    """
    path = folder / CARD
    if not path.is_file():
        return
    card = path.read_bytes()
    card_without_scores = with_current_scores(card)
    if not is_untouched(card) and card_without_scores == card:
        return  # there is nothing to remove, so the weights need not be hashed
    old_checksums = weight_checksums(folder)
    if not old_checksums or old_checksums == weight_checksums(scratch):
        return
    if is_untouched(card):
        path.unlink()  # `attractor push` writes a new one
    else:
        (scratch / CARD).write_bytes(card_without_scores)
        (scratch / CARD).replace(path)


def _files_to_upload(folder: Path, timestamps: dict[str, float]) -> dict[str, Path | bytes]:
    """Returns the files that were written after `timestamps` was taken, checked and without local paths.

    `timestamps` has the modification time of each entry of the folder from before the save. The result gives each
    file's path by its name in the repository. config.json is given as bytes, since it is rewritten without those paths.
    """
    uploads: dict[str, Path | bytes] = {}
    for path in sorted(folder.rglob("*")):
        relative_path = path.relative_to(folder)
        # transformers takes the timestamps of the folder's own entries only.
        top_entry = folder / relative_path.parts[0]
        if not path.is_file() or top_entry.stat().st_mtime <= timestamps.get(top_entry.name, -1):
            continue
        if path.suffix == ".safetensors":
            check_weight_file(path)
        uploads[relative_path.as_posix()] = path
    if "config.json" in uploads:
        fields = without_local_paths(json.loads((folder / "config.json").read_bytes()))
        uploads["config.json"] = (json.dumps(fields, indent=2) + "\n").encode()
    return uploads


def _create_branch(api: HfApi, repo_id: str, revision: str, create_pr: bool) -> None:
    """Creates the branch if need be, as transformers does."""
    try:
        api.create_branch(repo_id, branch=revision, exist_ok=True)
    except HfHubHTTPError as error:
        # Someone without write access can still open a pull request against a branch that exists.
        if not (create_pr and error.response.status_code == HTTPStatus.FORBIDDEN):
            raise


def _card_for_other_weights(card: bytes, tags: list[str] | None) -> bytes:
    """Returns the card to upload when a push replaces a repository's weights.

    An edited card only loses its scores. An untouched card is all about the old model, so it is replaced by the Hub's
    blank template, with `tags`.
    """
    if not is_untouched(card):
        return with_current_scores(card)
    metadata = ModelCardData(library_name="transformers", tags=tags or [])
    return ModelCard.from_template(metadata).content.encode()
