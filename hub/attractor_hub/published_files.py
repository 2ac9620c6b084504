"""Chooses the files of a saved model that a push uploads, and refuses a model that would not work for others.

A push uploads only files that it knows: the configuration, the weights, the model code, the tokenizer or processor,
and the training plot. Checkpoints, logs and the user's other files stay on this machine.

The model code is whatever `config.json` names in its `auto_map`, with all that those files import. So a model that an
earlier release saved is published with the code that it was saved with.

An attractor that was put on a pretrained language model, its *backbone*, may be saved without it. Its folder then has
the trained weights in `TRAINED_WEIGHTS`, and their description in `TRAINED_RECORD`. A *whole* model has all its
weights, in one file or in shards.
"""

import os
from collections.abc import Iterable
from pathlib import Path

import torch
from transformers import AutoModel, PreTrainedConfig
from transformers.dynamic_module_utils import get_relative_import_files

from attractor_data.files.atomic import strict_json
from attractor_data.files.json_files import read_json
from modeling_attractor.saving import (
    PLOT,
    TRAINED_RECORD,
    TRAINED_WEIGHTS,
    WEIGHTS,
    WEIGHTS_INDEX,
    check_weight_file,
    superseded_weights,
    without_local_paths,
)

from .card import has_plot
from .loading import load_config
from .records import CurrentRecords
from .trained_weights import check_one_model

# A push uploads those of these files that the folder has.
_OPTIONAL_FILES = (
    "generation_config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "tokenizer.model",
    "chat_template.jinja",
    "processor_config.json",
)
# Libraries note in these files where they loaded from, so a push uploads a copy without the local paths.
_FILES_WITH_PATHS = ("config.json", "tokenizer_config.json")


def model_files(folder: Path, records: CurrentRecords) -> dict[str, Path | bytes]:
    """Checks a saved model, and returns all that a push uploads except the card.

    Args:
        folder: The folder of a saved model.
        records: What the folder's JSON records say about its weights, as `current_records` returns it.

    Returns:
        Each name in the repository, with the local file or the content that it will get.

    Raises:
        ValueError: If the folder holds another kind of model, or weights that are damaged, incomplete or not finite.
        FileNotFoundError: If the model's configuration or its code is missing.
    """
    config = load_config(str(folder))
    if not config.model_type.startswith("attractor"):
        raise ValueError(f"{folder} holds a {config.model_type} model. Publish it with `hf upload`.")

    names = ["config.json"]
    if (folder / TRAINED_RECORD).is_file():
        # Weights without their backbone are loaded by the installed package, so they need no code.
        names += _trained_weight_files(folder, config)
    else:
        names += _whole_weight_files(folder, config)
        names += code_files(folder)
    names += [name for name in _OPTIONAL_FILES if (folder / name).is_file()]
    if has_plot(folder, records):
        names.append(PLOT)

    files: dict[str, Path | bytes] = {}
    for name in names:
        if name in _FILES_WITH_PATHS:
            fields = without_local_paths(read_json(folder / name))
            files[name] = (strict_json(fields, indent=2) + "\n").encode()
        else:
            files[name] = folder / name
    return files


def code_files(folder: Path) -> list[str]:
    """Returns the names of the Python files that loading the model with `trust_remote_code` needs.

    Args:
        folder: A folder with the model's `config.json` and its code. The code is read, and is not run.

    Returns:
        The files that `auto_map` names, and all that those import.

    Raises:
        FileNotFoundError: If any of them is missing.
    """
    auto_map = read_json(folder / "config.json").get("auto_map", {})
    entry_points = set()
    for class_reference in auto_map.values():
        module_name, _, _class_name = class_reference.rpartition(".")
        # Only the last part of the name is taken, so that a configuration cannot name a file outside the folder.
        entry_points.add(Path(f"{module_name}.py").name)

    incomplete = FileNotFoundError(f"{folder} lacks some of its model code. Load the model and save it again.")
    imported: set[str] = set()
    try:
        for name in entry_points:
            imported.update(Path(file).name for file in get_relative_import_files(folder / name))
    except FileNotFoundError:
        raise incomplete from None
    if not imported:
        raise incomplete
    return sorted(entry_points | imported)


def superseded_files(existing: Iterable[str], uploaded: Iterable[str], older_code: Iterable[str]) -> list[str]:
    """Returns the files of a repository that belong to an older model: its weights, tokenizer, code and plot.

    Args:
        existing: The names of the files in the repository.
        uploaded: The names of the new model's files.
        older_code: The names of the older model's code files.

    Returns:
        The names to delete. A file that no push of ours writes is the user's, and is not among them.
    """
    leftovers = set(existing) - set(uploaded)
    companions = leftovers & {*older_code, *_OPTIONAL_FILES, PLOT}
    return sorted({*companions, *superseded_weights(existing, uploaded)})


def _trained_weight_files(folder: Path, config: PreTrainedConfig) -> list[str]:
    """Checks an attractor that was saved without its backbone, and returns the names of its two files."""
    # This raises if the folder holds the weights of a whole model too.
    check_one_model(str(folder))
    # A run that began with a saved attractor model depends on that model, its `base`, in place of the backbone.
    base = read_json(folder / TRAINED_RECORD).get("base")
    # A local `base` is stored as an absolute path, and only a backbone from the Hub has a revision.
    depends_on_local_folder = os.path.isabs(base) if base else not config.backbone_revision
    if depends_on_local_folder:
        raise ValueError(
            f"{folder} lacks its backbone, which is a local folder that nobody else can fetch. "
            f"Run `attractor convert {folder} DIR`, which joins the two, and push that."
        )
    sizes = check_weight_file(folder / TRAINED_WEIGHTS)
    _check_complete(folder, config, sizes, prefix="attractor")
    return [TRAINED_RECORD, TRAINED_WEIGHTS]


def _whole_weight_files(folder: Path, config: PreTrainedConfig) -> list[str]:
    """Checks the weights of a whole model, and returns the name of their file, or those of their shards and index."""
    shards = []
    if (folder / WEIGHTS_INDEX).is_file():
        weight_map = read_json(folder / WEIGHTS_INDEX)["weight_map"]
        shards = sorted({Path(shard).name for shard in weight_map.values()})
    has_single_file = (folder / WEIGHTS).is_file()
    if has_single_file and any((folder / shard).is_file() for shard in shards):
        raise ValueError(
            f"{folder} holds two models: {WEIGHTS}, and the shards that {WEIGHTS_INDEX} lists. "
            "Delete the weights of the older one, or save the model that you mean there again."
        )

    if has_single_file or not shards:
        _check_complete(folder, config, check_weight_file(folder / WEIGHTS))
        return [WEIGHTS]
    sizes: dict[str, int] = {}
    for shard in shards:
        sizes |= check_weight_file(folder / shard)
    _check_complete(folder, config, sizes)
    return [*shards, WEIGHTS_INDEX]


def _check_complete(folder: Path, config: PreTrainedConfig, sizes: dict[str, int], prefix: str = "") -> None:
    """Raises if the saved tensors have fewer values than the model's weights whose names start with `prefix`.

    `sizes` has the number of values in each saved tensor. Values are counted, and names are not compared, because
    transformers saves some backbones' weights under other names than they have in memory.
    """
    num_saved = sum(sizes.values())
    num_needed = 1  # Where the weights cannot be counted, only files without any value are refused.
    if _can_count_weights(config):
        with torch.device("meta"):
            model = AutoModel.from_config(config)
        num_needed = sum(weight.numel() for name, weight in model.named_parameters() if name.startswith(prefix))
    if num_saved < num_needed:
        raise ValueError(
            f"The weights in {folder} are incomplete: they have {num_saved:,} values, and the model needs at least "
            f"{num_needed:,}. Save the model again."
        )


def _can_count_weights(config: PreTrainedConfig) -> bool:
    """Returns whether building an empty model tells how many values its files must have."""
    # Other people's code, such as a backbone's own or a user's layer for the attractor, is not run to count weights.
    if getattr(config, "backbone_needs_code", False) or getattr(config, "attractor_block", None):
        return False
    # A quantized file packs several weights into one value.
    configs = (config, getattr(config, "backbone_config", None))
    return not any(getattr(part, "quantization_config", None) for part in configs)
