"""Reads a recipe from YAML and flags, and writes one back with nothing left to defaults."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig

from attractor_data.files.names import is_hub_id, public_name, without_revision
from attractor_data.files.yaml_files import read_fields
from attractor_data.sequences.generators import GENERATORS
from attractor_data.sequences.liars import LIARS
from attractor_data.text.corpus import PYTHON_REFERENCE
from modeling_attractor import AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor_graft import FOUND, SHAPED_BY_THE_BACKBONE, GraftConfig
from modeling_attractor.extensions import did_you_mean
from modeling_attractor.solver import SOLVERS

from ..migration.recipes import migrated
from ..tasks.language_models import SHAPE_FIELDS
from ..tasks.puzzle_data import GENERATED
from ..tasks.puzzles import GRID_SHAPE_FIELDS
from .presets import CONFIG_CLASSES, SAVED, saved_model
from .schema import (
    FINE_TUNING_LENGTH,
    FORMAT_VERSION,
    BackboneRecipe,
    GridRecipe,
    PretrainedRecipe,
    Recipe,
    SequenceRecipe,
    StoryRecipe,
    TextRecipe,
)
from .values import check_range, parse_value

SHIPPED = {file.stem: file for file in sorted(Path(__file__).parent.glob("*/*.yaml"), key=lambda file: file.name)}
SOURCE_FIELDS = ("data", "eval_data", "tokenizer", "init_from", "backbone")
BUILT_IN_DATA = (PYTHON_REFERENCE, GENERATED, *GENERATORS, LIARS)
_GENERATORS_OF: dict[type, list[str]] = {SequenceRecipe: list(GENERATORS), StoryRecipe: [LIARS]}
_SUBJECTS = {AttractorGridConfig: "puzzles", BaselineConfig: "a baseline", GraftConfig: "a pretrained model"}
_NOT_FOR = {
    BaselineConfig: ("attractor_", "train_solver", "extra_passes"),
    GraftConfig: ("tokenizer_characters", "muon_weight_decay"),
}
_ELSEWHERE = {
    "backbone": " Use the recipe pretrained.",
    **dict.fromkeys(("model", "model_name_or_path"), " Name the model with --backbone, or ours with --init_from."),
}
# The fields that mean nothing with each way to train a backbone.
UNUSED_WHEN = {
    "lora": (),
    "frozen": ("lora_rank", "lora_alpha", "backbone_learning_rate", "activation_checkpointing"),
    "full": ("lora_rank", "lora_alpha", "save_only_trained"),
}
# A saved model has these, and a shipped recipe's give way to them.
_OF_THE_WEIGHTS = {*SHAPE_FIELDS, *GRID_SHAPE_FIELDS, "rope_theta", "backbone"}
_EPOCHS = ("num_train_epochs", "conversation_epochs")
# Each kind of recipe has one of these. Its default is the size of a held-out part, and the user's own data gets more.
_VALIDATION_SIZES = ("eval_documents", "eval_sequences", "eval_puzzles")
_EVAL_DATA_SIZE = 1000
# These follow from the tokenizer or are no choice at all.
_NOT_IN_RECIPES = ("format_version", "use_cache", "bos_token_id", "eos_token_id", "pad_token_id")


def _recipe_class(preset: str, names_task: bool) -> type[Recipe]:
    if CONFIG_CLASSES[preset] is AttractorGridConfig:
        return GridRecipe
    if CONFIG_CLASSES[preset] is GraftConfig:
        return StoryRecipe if names_task else PretrainedRecipe
    return SequenceRecipe if names_task else TextRecipe


def _model_fields(preset: str) -> dict[str, Any]:
    left_out = {field.name for field in dataclasses.fields(PreTrainedConfig)} | set(_NOT_IN_RECIPES)
    left_out |= set(FOUND if CONFIG_CLASSES[preset] is GraftConfig else ())
    fields = dataclasses.fields(CONFIG_CLASSES[preset])
    return {field.name: field.type for field in fields if field.name not in left_out}


def _own_fields(recipe_class: type[Recipe], preset: str) -> dict[str, dataclasses.Field]:
    left_out = ("model", *_NOT_FOR.get(CONFIG_CLASSES[preset], ()))
    return {f.name: f for f in dataclasses.fields(recipe_class) if not f.name.startswith(left_out)}


def _read_values(path: Path, later: dict[str, Any]) -> dict[str, Any]:
    """A file's fields, on top of those of the shipped recipe that it `extends`. `later` will go on top of both."""
    values = migrated(read_fields(path))
    if (version := values.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, and this code reads {FORMAT_VERSION}. Upgrade modeling-attractor."
        )
    if later.get("init_from") and path in SHIPPED.values():
        values = {name: value for name, value in values.items() if name not in (*_OF_THE_WEIGHTS, "eval_steps")}
    if later.get("eval_data") and path in SHIPPED.values():
        values = {name: value for name, value in values.items() if name not in _VALIDATION_SIZES}
    if "extends" not in values:
        return values
    if (base := str(values.pop("extends")).strip().lower()) not in SHIPPED:
        raise ValueError(f"{path}: extends must name a shipped recipe, but is {base!r}.{did_you_mean(base, SHIPPED)}")
    return _without_outdated(_read_values(SHIPPED[base], values | later), values) | values


def _without_outdated(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Drops the fields that would contradict `changes`."""
    outdated = (
        ["data_config", "data_split", "encoding"]
        if changes.get("data", values.get("data")) != values.get("data")
        else []
    )
    if outdated and values.get("data") in GENERATORS:
        outdated += ["max_length", "eval_lengths"] * (changes["data"] not in GENERATORS)
    outdated += ["fsdp_group_size"] if "fsdp" in changes and not parse_value(changes["fsdp"], bool, "fsdp") else []
    outdated += ["vocab_size"] if changes.get("tokenizer") or changes.get("init_from") else []
    outdated += ["max_steps"] if "train_tokens" in changes or changes.get("train_flops") else []
    outdated += _EPOCHS if "train_tokens" in changes or changes.get("max_steps") else ()
    outdated += ["max_steps", *_EPOCHS] if changes.get("num_train_epochs") else []
    outdated += ["conversation_length"] if changes.get("sequence_length") else []
    outdated += ["train_flops"] if changes.get("max_steps") else []
    outdated += ["adam_epsilon"] if parse_value(changes.get("adam_atan2", False), bool, "adam_atan2") else []
    outdated += ["device_memory_gb"] if "per_device_train_batch_size" in changes else []
    return {name: value for name, value in values.items() if name not in outdated}


def _for_saved_model(values: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """`values` with the preset of the kind that init_from names, and rows that fit its context."""
    if not (source := (values | overrides).get("init_from")):
        raise ValueError("This recipe trains a saved model further. Name it with --init_from.")
    preset, context = saved_model(os.path.expanduser(str(source)))
    if CONFIG_CLASSES[preset] is GraftConfig:  # LoRA wants other rates
        usual = read_fields(SHIPPED["finetune"])
        own = {name: value for name, value in values.items() if value != usual.get(name) or name == "num_train_epochs"}
        values = _without_outdated(
            _without_outdated(_read_values(SHIPPED["pretrained"], values | overrides), own) | own, overrides
        )
    not_for = _NOT_FOR.get(CONFIG_CLASSES[preset], ()) if CONFIG_CLASSES[preset] is BaselineConfig else ()
    values = {name: value for name, value in values.items() if not name.startswith(not_for)}
    wanted = (values | overrides).get("sequence_length") or min(context, FINE_TUNING_LENGTH)
    length = max(1, parse_value(wanted, int, "sequence_length"))
    rows = max(1, parse_value(values.get("batch_tokens", TextRecipe.batch_tokens), int, "batch_tokens") // length)
    return values | {"preset": preset, "sequence_length": wanted, "batch_tokens": rows * length}


def load_recipe(source: str | Path, **overrides: Any) -> Recipe:
    """`source` is a shipped recipe's name or a YAML file. Overrides may be strings, as a command line gives them."""
    path = SHIPPED.get(str(source), Path(source))
    if not path.is_file():
        hint = did_you_mean(str(source), SHIPPED)
        raise FileNotFoundError(f"{source} is neither a file nor a shipped recipe ({', '.join(SHIPPED)}).{hint}")
    values = _without_outdated(_read_values(path, overrides), overrides)
    if overrides.get("init_from") and "preset" in overrides:
        raise ValueError("init_from takes the model's shape from the saved model. Leave out preset.")
    if "train_tokens" in overrides and overrides.get("num_train_epochs"):
        raise ValueError("num_train_epochs and train_tokens both give the run's length. Keep one.")
    if (values | overrides).get("preset") == SAVED:
        values = _for_saved_model(values, overrides)

    if (preset := str((values | overrides).get("preset", Recipe.preset)).strip().lower()) not in CONFIG_CLASSES:
        raise ValueError(f"Unknown preset {preset!r}. Choose from {', '.join(CONFIG_CLASSES)}.")
    recipe_class = _recipe_class(preset, "task" in values | overrides)
    own = _own_fields(recipe_class, preset)
    kinds = _model_fields(preset) | {name: field.type for name, field in own.items()}
    parsed = {}
    for name, value in (values | overrides).items():
        where = f"--{name}" if name in overrides else f"{path}: {name}"
        if name not in kinds:
            subject = _SUBJECTS.get(CONFIG_CLASSES[preset], "sequences" if recipe_class is SequenceRecipe else "text")
            hint = _ELSEWHERE.get(name) or did_you_mean(str(name), kinds)
            raise ValueError(f"{where} is not a field of a recipe for {subject}.{hint}")
        parsed[name] = parse_value(value, kinds[name], where)
        if name in own and parsed[name] not in (None, "auto"):
            for each in parsed[name] if isinstance(parsed[name], tuple) else [parsed[name]]:
                check_range(each, own[name], where)
    for name in SOURCE_FIELDS:
        # Only a recipe for sequences has generators. To the others, `cups` is a path like any other.
        built_in = {
            PYTHON_REFERENCE,
            GENERATED,
            *{SequenceRecipe: GENERATORS, StoryRecipe: [LIARS]}.get(recipe_class, ()),
        }
        if (value := parsed.get(name)) and value not in built_in and not is_hub_id(without_revision(value)[0]):
            parsed[name] = os.path.abspath(os.path.expanduser(value))
    if parsed.get("eval_data"):
        parsed = {name: _EVAL_DATA_SIZE for name in _VALIDATION_SIZES if name in own} | parsed
    if (solver := parsed.get("train_solver", "").strip().lower()) in SOLVERS.built_in:
        parsed["train_solver"] = solver
    model = {name: parsed.pop(name) for name in list(parsed) if name not in own}
    parsed["preset"] = preset
    recipe = recipe_class(**parsed, model=model)
    _check_together(recipe)
    shaping = ("maze_side", "maze_min_path", "maze_ties")
    if unused := [name for name in shaping if name in overrides and recipe.data != GENERATED]:
        raise ValueError(f"--{unused[0]} only shapes generated mazes. Drop it, or pass --data generated.")
    if "sudoku_clues" in overrides and recipe.data != GENERATED:
        raise ValueError("--sudoku_clues only shapes generated Sudoku. Drop it, or pass --data generated.")
    return recipe


def _check_together(recipe: Recipe) -> None:
    if isinstance(recipe, SequenceRecipe) and "vocab_size" in recipe.model and not recipe.tokenizer:
        raise ValueError("The vocabulary is the words of the data, so vocab_size cannot set it. Leave it out.")
    if recipe.max_steps and (epochs := next((name for name in _EPOCHS if getattr(recipe, name, None)), None)):
        raise ValueError(f"{epochs} and max_steps both give the run's length. Keep one.")
    if isinstance(recipe, BackboneRecipe):
        if recipe.init_from and recipe.backbone:
            raise ValueError("init_from names a model that has its backbone already. Leave out one of the two.")
        for name in UNUSED_WHEN[recipe.backbone_training]:
            if getattr(recipe, name) != getattr(BackboneRecipe, name):
                raise ValueError(f"{name} does nothing with backbone_training={recipe.backbone_training}. Drop it.")
        if recipe.push_to_hub and recipe.save_only_trained and os.path.isabs(recipe.backbone or recipe.init_from or ""):
            raise ValueError("Nobody else could load it without its backbone, a folder here. Drop save_only_trained.")
    if (
        isinstance(recipe, PretrainedRecipe)
        and recipe.eval_data
        and recipe.eval_characters != PretrainedRecipe.eval_characters
    ):
        raise ValueError(
            "eval_characters shortens held-out documents, and those of eval_data are scored whole. Drop it."
        )
    if recipe.adam_atan2 and recipe.adam_epsilon != Recipe.adam_epsilon:
        raise ValueError("Adam-atan2 has no epsilon. Leave out adam_epsilon, or turn off adam_atan2.")
    if recipe.encoding and recipe.data in BUILT_IN_DATA and not recipe.eval_data:
        raise ValueError(f"{recipe.data} is read from no file, and has no encoding. Leave out encoding.")
    if recipe.fsdp_group_size and not recipe.fsdp:
        raise ValueError("fsdp_group_size does nothing without --fsdp. Add it, or drop this.")
    if recipe.push_to_hub and not recipe.hub_model_id:
        raise ValueError("push_to_hub needs a repository. Add --hub_model_id owner/name.")
    if (recipe.hub_model_id or recipe.hub_private_repo) and not recipe.push_to_hub:
        raise ValueError("hub_model_id and hub_private_repo do nothing without --push_to_hub. Add it, or drop them.")


def resolved(recipe: Recipe) -> dict[str, Any]:
    """Every field with its value, the preset's included, so that a later release's defaults cannot change it."""
    values, model = {name: getattr(recipe, name) for name in _own_fields(type(recipe), recipe.preset)}, recipe.model
    values = {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
    if isinstance(recipe, BackboneRecipe) and not recipe.init_from:
        fields = [name for name in _model_fields(recipe.preset) if name not in SHAPED_BY_THE_BACKBONE]
        model = {name: getattr(GraftConfig, name) for name in fields} | model
    elif not recipe.init_from:
        config = CONFIG_CLASSES[recipe.preset].from_preset(recipe.preset, **model)
        from_tokenizer = ["vocab_size"] if values.get("tokenizer") or isinstance(recipe, SequenceRecipe) else []
        fields = list(_model_fields(recipe.preset))
        model = {name: getattr(config, name) for name in fields if name not in from_tokenizer} | model
    return {"format_version": FORMAT_VERSION, **values, **model}


def differences(saved: Recipe, given: Recipe) -> list[str]:
    """What keeps `given` from continuing a run of `saved`."""
    free = {field.name for field in dataclasses.fields(saved) if field.metadata.get("free")}
    before, now = resolved(saved), resolved(given)
    if saved.init_from:  # earlier releases wrote down the shipped recipe's, which had to be the model's own
        free |= (before.keys() - now.keys()) & _OF_THE_WEIGHTS
    changed = [name for name in before | now if name not in free and before.get(name) != now.get(name)]
    return [f"{name} was {before.get(name)}, now {now.get(name)}" for name in changed]


def for_publication(recipe: Recipe) -> dict[str, Any]:
    """The resolved recipe without local paths, and without the fields that do not affect the result."""
    free = {field.name for field in dataclasses.fields(recipe) if field.metadata.get("free")}
    is_counted_otherwise = recipe.max_steps or getattr(recipe, "num_train_epochs", None)
    values, unused = resolved(recipe), free | ({"train_tokens"} if is_counted_otherwise else set())
    if isinstance(recipe, BackboneRecipe):
        values["backbone_learning_rate"] = recipe.backbone_rate
        unused |= set(UNUSED_WHEN[recipe.backbone_training])
    values = {name: value for name, value in values.items() if name not in unused and value is not None}
    return values | {name: public_name(values[name]) for name in SOURCE_FIELDS if name in values}
