"""Chooses the files of a saved model that a push uploads, and refuses a model that would not work for others."""

import os
from collections.abc import Iterable
from pathlib import Path

import torch
from transformers import AutoModel, PreTrainedConfig
from transformers.dynamic_module_utils import get_relative_import_files

import modeling_attractor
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
# Libraries note in these where they loaded from.
_JSON_WITH_PATHS = ("config.json", "tokenizer_config.json")


def model_files(folder: Path, records: CurrentRecords) -> dict[str, Path | bytes]:
    """Returns all that a push uploads but the card.

    Args:
        folder: The folder of a saved model.
        records: Its records.

    Returns:
        Each name in the repository, with the file or the content that it will get.

    Raises:
        ValueError: If the folder holds another kind of model, or weights that are damaged, incomplete or not finite.
        FileNotFoundError: If its configuration or its code is missing.
    """
    config = load_config(str(folder))
    if not config.model_type.startswith("attractor"):
        raise ValueError(f"{folder} holds a {config.model_type} model. Publish it with `hf upload`.")
    if (folder / TRAINED_RECORD).is_file():
        names = ["config.json", *_trained_files(folder, config)]
    else:
        names = ["config.json", *_whole_weight_files(folder, config), *_code_files(folder)]
    names += [name for name in _OPTIONAL_FILES if (folder / name).is_file()]
    if has_plot(folder, records):
        names.append(PLOT)
    files: dict[str, Path | bytes] = {name: folder / name for name in names}
    for name in files.keys() & _JSON_WITH_PATHS:
        fields = without_local_paths(read_json(folder / name))
        files[name] = (strict_json(fields, indent=2) + "\n").encode()
    return files


def superseded_files(existing: Iterable[str], uploaded: Iterable[str]) -> list[str]:
    """Returns the files of a repository that belong to an older model: its weights, tokenizer, code and plot.

    Args:
        existing: The names of the files in the repository.
        uploaded: The names of the new model's files.

    Returns:
        The names to delete. A file that no push of ours writes is the user's, and is not among them.
    """
    code = {path.name for path in Path(modeling_attractor.__file__).parent.glob("[!_]*.py")}
    leftovers = set(existing) - set(uploaded)
    companions = leftovers & {*code, *_OPTIONAL_FILES, PLOT}
    return sorted({*companions, *superseded_weights(existing, uploaded)})


def _trained_files(folder: Path, config: PreTrainedConfig) -> list[str]:
    check_one_model(str(folder))
    base = read_json(folder / TRAINED_RECORD).get("base")  # the saved model that the run began with, if any
    is_local = os.path.isabs(base) if base else not config.backbone_revision
    if is_local:
        raise ValueError(
            f"{folder} lacks its backbone, which is a local folder that nobody else can fetch. "
            f"Run `attractor convert {folder} DIR`, which joins the two, and push that."
        )
    sizes = check_weight_file(folder / TRAINED_WEIGHTS)
    _check_complete(folder, config, sizes, prefix="attractor")
    return [TRAINED_RECORD, TRAINED_WEIGHTS]


def _whole_weight_files(folder: Path, config: PreTrainedConfig) -> list[str]:
    index = folder / WEIGHTS_INDEX
    weight_map = read_json(index)["weight_map"] if index.is_file() else {}
    shards = sorted({Path(name).name for name in weight_map.values()})
    if (folder / WEIGHTS).is_file() and any((folder / shard).is_file() for shard in shards):
        raise ValueError(
            f"{folder} holds two models: {WEIGHTS}, and the shards that {WEIGHTS_INDEX} lists. "
            "Delete the weights of the older one, or save the model that you mean there again."
        )
    is_sharded = bool(shards) and not (folder / WEIGHTS).is_file()
    sizes: dict[str, int] = {}
    for name in shards if is_sharded else [WEIGHTS]:
        sizes |= check_weight_file(folder / name)
    _check_complete(folder, config, sizes)
    return [*shards, WEIGHTS_INDEX] if is_sharded else [WEIGHTS]


def _check_complete(folder: Path, config: PreTrainedConfig, sizes: dict[str, int], prefix: str = "") -> None:
    """Raises if the files have fewer values than the model has in the weights whose names start with `prefix`.

    It counts values because transformers stores some backbones' weights under other names than they have in memory.
    """
    found = sum(sizes.values())
    needed = 1
    if _can_count_weights(config):
        with torch.device("meta"):
            model = AutoModel.from_config(config)
        needed = sum(weight.numel() for name, weight in model.named_parameters() if name.startswith(prefix))
    if found < needed:
        raise ValueError(
            f"The weights in {folder} are incomplete: they have {found:,} values, and the model needs at least "
            f"{needed:,}. Save the model again."
        )


def _can_count_weights(config: PreTrainedConfig) -> bool:
    """Other people's code is not run for this, and a quantized file packs several weights into one value."""
    needs_code = getattr(config, "backbone_needs_code", False) or getattr(config, "attractor_block", None)
    parts = (config, getattr(config, "backbone_config", None))
    return not needs_code and not any(getattr(part, "quantization_config", None) for part in parts)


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
