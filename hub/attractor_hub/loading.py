"""Loads a language model or a grid model from any source, with errors that say what to do.

Beyond what `from_pretrained` opens, these functions take the name of a model that comes with this package, an
attractor that was saved without its backbone, and an unconverted checkpoint of the paper's authors, TRM or HRM. They
raise an error where `from_pretrained` would fill a missing weight with random values.

A *grid model* solves Sudoku or mazes. TRM (Tiny Recursive Model) and HRM (Hierarchical Reasoning Model) are other
people's models of such puzzles. A *graft* is an attractor that was put on a pretrained language model, its backbone.

A *baseline* is one of this package's models without a solver, such as a plain Transformer. The *included* models are
those that come with the package, and "the paper" is "Solve the Loop".
"""

from pathlib import Path
from typing import Any

import torch
from huggingface_hub.errors import StrictDataclassError
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerFast,
)

from attractor_data.files.hub_names import is_hub_id, split_revision
from attractor_data.files.json_files import read_json
from modeling_attractor import AttractorConfig, AttractorForGridReasoning, AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor_graft import GraftConfig, StepsConfig
from modeling_attractor.configuration_common import LANGUAGE_SOLVER_ARGUMENTS
from modeling_attractor.saving import TRAINED_RECORD

from .authors_checkpoints import open_authors_checkpoint
from .authors_format import is_authors_config
from .grid_checkpoints import is_grid_checkpoint, open_grid_checkpoint
from .sources import INCLUDED_MODELS, find_file, load_tokenizer, resolve_included_model, without_closing_token
from .trained_weights import load_graft, load_graft_tokenizer
from .weights import load_weights

# The included model that solves each kind of puzzle when the user names none.
DEFAULT_GRID_MODELS = {"sudoku": INCLUDED_MODELS / "sudoku-guessing", "maze": INCLUDED_MODELS / "maze-relaxation"}
# The included Sudoku model that makes no guesses. The default one tries out digits in blank cells while it solves.
SHIPPED_SUDOKU = INCLUDED_MODELS / "sudoku-cpu"

_OUR_CONFIG_CLASSES = (AttractorConfig, GraftConfig, StepsConfig, AttractorGridConfig, BaselineConfig)


def load_language_model(
    source: str,
    device: str | torch.device | None = None,
    dtype: str = "float32",
    trust_remote_code: bool = False,
    tokenizer: str | None = None,
    **solver: Any,
) -> tuple[PreTrainedModel, PreTrainedTokenizerFast]:
    """Loads a causal language model and its tokenizer.

    Args:
        source: A folder or a Hub repository with any causal model of transformers, or with a checkpoint of the paper's
            authors. It may also be "liars", which comes with this package.
        device: The device to put the model on. The default is the accelerator if there is one, and else the CPU.
        dtype: The dtype of the weights, such as "bfloat16". With "auto" they keep the dtype that they were saved in.
        trust_remote_code: Whether code in the source, or in its backbone, may run. Our own models do not need this.
        tokenizer: The source of a tokenizer to use in place of the model's own.
        **solver: Solver settings that replace the saved ones, such as `solver_tol=1e-2`. A None is ignored.

    Returns:
        The model, in evaluation mode, and its tokenizer.

    Raises:
        OSError: If the source, or a file of the model or the tokenizer, cannot be found.
        ValueError: If the source holds no language model, its files are damaged, or an argument does not fit it.

    Example:
        >>> model, tokenizer = load_language_model("runs/tiny", solver_max_iter=4)
        >>> model.generate(**tokenizer("The", return_tensors="pt").to(model.device), max_new_tokens=20)
    """
    source = resolve_included_model(str(source))
    device = checked_device(device)
    overrides = {name: value for name, value in solver.items() if value is not None}

    config_file = find_file(source, "config.json")
    if config_file and is_authors_config(read_json(config_file)):
        model, loaded_tokenizer = open_authors_checkpoint(source, tokenizer, needs_tokenizer=True, dtype=dtype)
        _override_config(model, overrides)
        return model.to(device), loaded_tokenizer

    config = load_config(source, trust_remote_code, **overrides)
    if isinstance(config, AttractorGridConfig):
        raise ValueError(
            f"{source} solves puzzles, and reads no text. Use `attractor solve` or `attractor eval puzzles`."
        )
    loaded_tokenizer = _load_model_tokenizer(source, config, tokenizer, trust_remote_code)
    if isinstance(config, GraftConfig):
        model = load_graft(source, config, dtype=dtype, trust_remote_code=trust_remote_code)
    else:
        model = load_weights(AutoModelForCausalLM, source, config, dtype=dtype, trust_remote_code=trust_remote_code)
    if overrides:
        # In `generate`, a value that is saved in the generation config would win over the model's configuration.
        model.generation_config.update(**overrides)

    # Some tokenizers end every text with a closing token, after which a model would not continue the prompt. A model
    # that was trained on labels has learned its prompts with that token, so there it must stay.
    if not answers_with_one_token(model):
        loaded_tokenizer = without_closing_token(loaded_tokenizer)
    return model.to(device), loaded_tokenizer


def load_grid_model(
    source: str | None = None, device: str | torch.device | None = None, **overrides: Any
) -> AttractorForGridReasoning:
    """Loads a model that solves Sudoku or mazes, in float32.

    Args:
        source: A folder or a Hub repository with a saved grid model, or a checkpoint of TRM, HRM or the paper's
            authors. It may also name a model that comes with this package: "sudoku-guessing", which is the default,
            "sudoku-cpu" or "maze-relaxation".
        device: The device to put the model on. The default is the accelerator if there is one, and else the CPU.
        **overrides: Fields of the configuration that replace the saved ones, such as `max_calls=1000`.

    Returns:
        The model, in evaluation mode.

    Raises:
        OSError: If the source, or a file of the model, cannot be found.
        ValueError: If the source holds no grid model, its files are damaged, or an override is not valid.
    """
    source = resolve_included_model(str(source or DEFAULT_GRID_MODELS["sudoku"]))
    device = checked_device(device)

    if is_grid_checkpoint(source):
        model = open_grid_checkpoint(source).model
        _override_config(model, overrides)
        return model.to(device)

    # The kind of model is checked without the overrides, which another kind would refuse with a less helpful error.
    if not isinstance(load_config(source), AttractorGridConfig):
        raise ValueError(f"{source} is no grid model. Give one that a sudoku or maze recipe trained.")
    config = load_config(source, **overrides)
    model = load_weights(AttractorForGridReasoning, source, config, dtype="float32")
    return model.to(device)


def load_config(source: str, trust_remote_code: bool = False, **overrides: Any) -> PreTrainedConfig:
    """Loads the configuration of a saved model. One of ours gets the installed class, not the code saved with it.

    Args:
        source: A folder, or a Hub repository without a revision.
        trust_remote_code: Whether the code of someone else's model may run.
        **overrides: Fields that replace the saved ones. Only our own models take any.

    Returns:
        The configuration.

    Raises:
        FileNotFoundError: If the source has no `config.json`.
        ValueError: If the source must be converted first, or if a field is not valid.
    """
    config_file = _find_config_file(source)
    fields = read_json(config_file)
    if is_authors_config(fields):
        raise ValueError(f"{source} is in the format of the paper's authors. Run `attractor convert {source} DIR`.")

    # transformers writes infinity and NaN in a form of its own, which only its reader turns back into numbers.
    fields, _ = PreTrainedConfig.get_config_dict(config_file.parent)
    model_type = fields.get("model_type")
    solver_overrides = [name for name in overrides if name in LANGUAGE_SOLVER_ARGUMENTS]
    if model_type == BaselineConfig.model_type and solver_overrides:
        raise ValueError(f"{source} is a baseline, with no solver. Leave out {', '.join(solver_overrides)}.")
    try:
        for config_class in _OUR_CONFIG_CLASSES:
            if model_type == config_class.model_type:
                return config_class(**(fields | overrides))
        if overrides:
            raise ValueError(f"{source} is no Attractor language model, so {', '.join(overrides)} cannot apply to it.")
        return AutoConfig.from_pretrained(source, trust_remote_code=trust_remote_code)
    except StrictDataclassError as error:
        raise ValueError(f"{config_file}: {error}") from error


def answers_with_one_token(model: PreTrainedModel) -> bool:
    """Returns whether a model was trained on labelled sequences, and so answers a prompt with a single token.

    Labelled sequences are tasks such as parity, where the whole answer is one label. Such a model is saved with
    `max_new_tokens=1`, which is how it is recognized.

    Args:
        model: A causal language model.
    """
    return model.generation_config.max_new_tokens == 1


def best_device() -> torch.device:
    """Returns this machine's accelerator if it has one that works, and else the CPU."""
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def checked_device(device: str | torch.device | None) -> torch.device:
    """Returns the device that the user asked for, once a tensor has been created on it.

    Args:
        device: A device, such as "cuda:1", or None for the best one.

    Raises:
        ValueError: If the name is not valid, or this machine has no such device.
    """
    if device is None:
        return best_device()
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:  # A torch that was built without CUDA raises an AssertionError.
        raise ValueError(f"Cannot use the device {device!r} ({error}). Try {str(best_device())!r}.") from error


def _find_config_file(source: str) -> Path:
    """Returns the `config.json` of a saved model, or raises an error that says what the source is instead."""
    _, revision = split_revision(source)
    if revision:
        raise ValueError(f"{source} names a revision, which only --data and --backbone take. Leave it out.")
    if Path(source).exists() and is_grid_checkpoint(source):
        raise ValueError(
            f"{source} is no folder of a saved model. If it is a puzzle checkpoint of TRM, HRM or the authors, run "
            f"`attractor convert {source} DIR`."
        )
    config_file = find_file(source, "config.json")
    if config_file is not None:
        return config_file

    checkpoints = sorted(Path(source).glob("checkpoints/step-*"))
    if checkpoints:
        raise FileNotFoundError(
            f"The run in {source} has not finished. Resume it, or give its checkpoint {checkpoints[-1]}."
        )
    # The file `TRAINED_RECORD` marks an attractor that was saved without its backbone, as the included "liars" is.
    included_folder = resolve_included_model(source)
    if included_folder != source and find_file(included_folder, TRAINED_RECORD):
        raise FileNotFoundError(f"Here an included model must be a folder. Run `attractor convert {source} DIR` first.")
    if not Path(source).exists() and not is_hub_id(source):
        raise FileNotFoundError(f"There is no folder {source}. Give a saved model's folder, or owner/name on the Hub.")
    raise FileNotFoundError(f"{source} has no config.json. Give a saved model, or finish the run that writes it.")


def _load_model_tokenizer(
    source: str, config: PreTrainedConfig, tokenizer_source: str | None, trust_remote_code: bool
) -> PreTrainedTokenizerFast:
    """Loads the model's own tokenizer, or the one that the user named if that fits the model's vocabulary."""
    if not tokenizer_source:
        if isinstance(config, GraftConfig):
            return load_graft_tokenizer(source, config, trust_remote_code)
        return load_tokenizer(source, trust_remote_code, config)

    tokenizer = load_tokenizer(tokenizer_source, trust_remote_code)
    vocab_size = config.get_text_config().vocab_size
    if len(tokenizer) > vocab_size:
        raise ValueError(
            f"{tokenizer_source} has {len(tokenizer):,} tokens, and the model only {vocab_size:,}. "
            "Give its own tokenizer."
        )
    return tokenizer


def _override_config(model: PreTrainedModel, overrides: dict[str, Any]) -> None:
    """Sets fields on the configuration of a model that is loaded already, and checks them."""
    model.config.update(overrides)
    model.config.check()
