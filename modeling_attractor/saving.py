"""Which files of a folder or a Hub repository hold a model's weights, and whether those are fit to publish.

Tells a model card that we wrote from one that was edited, and takes an older model's scores out of either.

Saving and pushing that leave only the model that was meant, in a folder or in a Hub repository.

transformers writes the new files over the old ones and deletes little. Weights of another layout then stay, and a
loader may take them. The scores on the old model's card stay too.
"""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import CommitInfo, CommitOperationAdd, CommitOperationDelete, HfApi, ModelCard, ModelCardData
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.hf_api import RepoFile
from safetensors import SafetensorError, safe_open
from torch import Tensor
from transformers import PreTrainedModel

WEIGHTS = "model.safetensors"
WEIGHTS_INDEX = "model.safetensors.index.json"
# An attractor that is stored without its pretrained backbone has these two in their place.
TRAINED_WEIGHTS = "trained.safetensors"
TRAINED_RECORD = "trained.json"
# transformers applies an adapter that it finds beside a model's weights.
ADAPTER_FILES = ("adapter_config.json", "adapter_model.safetensors", "adapter_model.bin")

_WHOLE_WEIGHTS = re.compile(r"(model|pytorch_model)(-\d{5}-of-\d{5})?\.(safetensors|bin)(\.index\.json)?")


def is_weight_file(name: str) -> bool:
    """Returns whether a loader takes the file of this name for a model's weights, or for their index."""
    return name in (TRAINED_WEIGHTS, TRAINED_RECORD) or _WHOLE_WEIGHTS.fullmatch(name) is not None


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
    return sorted(name for name in set(existing) - new_names if is_weight_file(name) or name in ADAPTER_FILES)


def holds_tensors(name: str) -> bool:
    """Returns whether the file of this name holds a model's tensors, and is not only an index or a record."""
    return is_weight_file(name) and not name.endswith(".json")


def weight_checksums(folder: Path) -> dict[str, str]:
    """Returns the SHA-256 of each file of tensors in `folder`, by name. A score is tied to its weights by these."""
    checksums = {}
    for path in sorted(folder.iterdir()):
        if holds_tensors(path.name):
            with path.open("rb") as file:
                checksums[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return checksums


def check_finite(name: str, tensor: Tensor, source: object) -> None:
    """Raises a ValueError if the weight `name` of `source` has a NaN or an infinity."""
    if tensor.is_meta or not tensor.is_floating_point():
        return
    values = tensor.float() if tensor.element_size() == 1 else tensor  # float8 has no isfinite
    if not torch.isfinite(values).all():
        raise ValueError(
            f"The weights of {source} are not finite: {name} has a NaN or an infinity. Nothing was uploaded. "
            "Publish an earlier checkpoint, or train again with a lower learning rate."
        )


def check_weight_file(path: Path) -> dict[str, int]:
    """Reads a safetensors file, one tensor at a time, to see that it is whole and finite.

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


CARD = "README.md"
PLOT = "training.png"

_SEAL_WORDS = "Written by modeling-attractor. Once edited, it is left alone."
_SEAL = re.compile(rf"\n<!-- {re.escape(_SEAL_WORDS)} ([0-9a-f]{{16}}) -->\n?\Z")

# The parts of a card that hold for one set of weights alone.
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
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_text(card: bytes) -> str:
    return card.decode("utf-8-sig", "surrogateescape").replace("\r\n", "\n")


def sealed(text: str) -> str:
    """Returns the card with a checksum of its text at the end, by which `is_untouched` knows it again."""
    return f"{text}\n<!-- {_SEAL_WORDS} {_digest(text)} -->\n"


def is_untouched(card: bytes) -> bool:
    """Returns whether we wrote this card and nobody has changed it since."""
    text = card.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    seal = _SEAL.search(text)
    return seal is not None and seal[1] == _digest(text[: seal.start()])


def with_current_scores(card: bytes, current_card: bytes = b"") -> bytes:
    """Replaces what a card says was measured on older weights, and keeps every word that a person added.

    Args:
        card: A card that was written for other weights.
        current_card: Our card for the weights that will lie beside it. Without one, the old scores are only removed.

    Returns:
        The card with its scores, its record of training and its plot taken from `current_card`.
    """
    text = _as_text(card)
    current_text = _as_text(current_card)
    for part in _PARTS_ABOUT_THE_WEIGHTS:
        old = re.search(part, text, re.MULTILINE)
        new = re.search(part, current_text, re.MULTILINE)
        if old:
            text = text[: old.start()] + (new[0] if new else "") + text[old.end() :]
    return card if text == _as_text(card) else text.encode("utf-8", "surrogateescape")


# Libraries note in these fields of a configuration where they loaded from.
_PATH_FIELDS = ("_name_or_path", "name_or_path", "cache_dir")
_PATH_FIELDS_OF_TOKENIZERS = ("tokenizer_file", "vocab_file", "merges_file", "special_tokens_map_file")


def without_local_paths(fields: dict[str, Any]) -> dict[str, Any]:
    """Returns a model's or a tokenizer's configuration without the fields, at any depth, that name a local path."""
    private = {*_PATH_FIELDS, *_PATH_FIELDS_OF_TOKENIZERS}
    if not fields.get("backbone_revision"):  # only a backbone from the Hub has one
        private.add("backbone_name")
    return {
        name: without_local_paths(value) if isinstance(value, dict) else value
        for name, value in fields.items()
        if name not in private
    }


def repository_files(api: HfApi, repo_id: str, revision: str | None = None) -> dict[str, str | None]:
    """Returns the files at the top of a repository, by name, with the SHA-256 that the Hub keeps of large ones."""
    entries = api.list_repo_tree(repo_id, revision=revision)
    return {entry.path: entry.lfs.sha256 if entry.lfs else None for entry in entries if isinstance(entry, RepoFile)}


def has_same_weights(files: Mapping[str, str | None], checksums: Mapping[str, str]) -> bool:
    """Returns whether `files`, which maps names to their SHA-256, has just the weights that `checksums` lists."""
    return {name: checksum for name, checksum in files.items() if holds_tensors(name)} == checksums


class ReplacingModel(PreTrainedModel):
    """A model whose `save_pretrained` and `push_to_hub` replace the whole of an older model."""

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
            **kwargs: The same.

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
            **kwargs: The same.

        Returns:
            The commit.

        Raises:
            ValueError: If a weight is not finite.
        """
        self._check_publishable()
        return super().push_to_hub(*args, **kwargs)

    def _check_publishable(self, state_dict: Mapping[str, Tensor] | None = None) -> None:
        """Raises before a repository is created. Offloaded weights are checked later, in their files."""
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
        """Makes the commit of both ways to push. transformers' own can add files, but cannot delete any."""
        folder = Path(working_dir)
        uploads = _files_to_upload(folder, files_timestamps)
        api = HfApi(token=token)
        if revision is not None and not revision.startswith("refs/pr"):
            _create_branch(api, repo_id, revision, create_pr)
        existing = repository_files(api, repo_id, revision)
        deletions = superseded_weights(existing, uploads)
        if any(map(is_weight_file, uploads)) and not has_same_weights(existing, weight_checksums(folder)):
            # transformers has copied the repository's card into the folder.
            uploads[CARD] = _card_for_other_weights((folder / CARD).read_bytes(), self.model_tags)
            if PLOT in existing:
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
    """Moves a model that was just saved into its folder, with config.json last."""
    (scratch / CARD).unlink(missing_ok=True)  # a push has put the repository's card here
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
    """Updates the card in `folder`, unless the weights in `scratch` are those that it was written for."""
    path = folder / CARD
    if not path.is_file():
        return
    card = path.read_bytes()
    stripped = with_current_scores(card)
    old_checksums = weight_checksums(folder) if is_untouched(card) or stripped != card else {}
    if not old_checksums or old_checksums == weight_checksums(scratch):
        return
    if is_untouched(card):
        path.unlink()  # `attractor push` writes a new one
    else:
        (scratch / CARD).write_bytes(stripped)
        (scratch / CARD).replace(path)


def _files_to_upload(folder: Path, timestamps: dict[str, float]) -> dict[str, Path | bytes]:
    """Returns the files that were written after `timestamps` was taken, checked and without local paths."""
    uploads: dict[str, Path | bytes] = {}
    for path in sorted(folder.rglob("*")):
        top = folder / path.relative_to(folder).parts[0]
        if not path.is_file() or top.stat().st_mtime <= timestamps.get(top.name, -1):
            continue
        if path.suffix == ".safetensors":
            check_weight_file(path)
        uploads[path.relative_to(folder).as_posix()] = path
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
        if not (create_pr and error.response.status_code == 403):
            raise


def _card_for_other_weights(card: bytes, tags: list[str] | None) -> bytes:
    """Returns an edited card without its scores. One of ours is all about the older model, and gives way to a form."""
    if not is_untouched(card):
        return with_current_scores(card)
    metadata = ModelCardData(library_name="transformers", tags=tags or [])
    return ModelCard.from_template(metadata).content.encode()
