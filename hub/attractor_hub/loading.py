"""Opens models and tokenizers from a folder or the Hub, with errors that say what to do."""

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

from attractor_data.files.json_files import read_json
from attractor_data.files.names import without_revision
from modeling_attractor import AttractorConfig, AttractorForGridReasoning, AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.configuration_common import LANGUAGE_SOLVER_ARGUMENTS
from modeling_attractor.saving import TRAINED_RECORD

from .convert import translated
from .grid_checkpoints import is_foreign, open_checkpoint
from .sources import INCLUDED, find_file, for_continuing, load_tokenizer, or_included
from .trained_weights import load_graft, tokenizer_of
from .weights import load_weights

SHIPPED_SUDOKU = INCLUDED / "sudoku-cpu"
SHIPPED_GRID_MODELS = {"sudoku": INCLUDED / "sudoku-guessing", "maze": INCLUDED / "maze-relaxation"}


def best_device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def _is_the_authors(fields: dict[str, Any]) -> bool:
    return "model_type" not in fields and "n_embd" in fields


def load_config(source: str, trust_remote_code: bool = False, **overrides: Any) -> PreTrainedConfig:
    if without_revision(source)[1]:
        raise ValueError(f"{source} names a revision, which only --data and --backbone take. Leave it out.")
    if Path(source).exists() and is_foreign(source):
        raise ValueError(
            f"{source} is no folder of a saved model. If it is a puzzle checkpoint of TRM, HRM or the authors, run "
            f"`attractor convert {source} DIR`."
        )
    path = find_file(source, "config.json")
    if path is None and (saved := sorted(Path(source).glob("checkpoints/step-*"))):
        raise FileNotFoundError(f"The run in {source} has not finished. Resume it, or give its checkpoint {saved[-1]}.")
    if path is None and (included := or_included(source)) != source and find_file(included, TRAINED_RECORD):
        raise FileNotFoundError(f"Here an included model must be a folder. Run `attractor convert {source} DIR` first.")
    if path is None:
        raise FileNotFoundError(f"{source} has no config.json. Give a saved model, or finish the run that writes it.")
    fields = read_json(path)
    if _is_the_authors(fields):
        raise ValueError(f"{source} is in the format of the paper's authors. Run `attractor convert {source} DIR`.")
    try:
        for ours in (AttractorConfig, GraftConfig, AttractorGridConfig, BaselineConfig):
            if fields.get("model_type") == ours.model_type:
                if ours is BaselineConfig and (misplaced := [n for n in overrides if n in LANGUAGE_SOLVER_ARGUMENTS]):
                    raise ValueError(f"{source} is a baseline, with no solver. Leave out {', '.join(misplaced)}.")
                return ours(**fields | overrides)
        if overrides:
            raise ValueError(f"{source} is no Attractor language model, so {', '.join(overrides)} cannot apply to it.")
        return AutoConfig.from_pretrained(source, trust_remote_code=trust_remote_code)
    except StrictDataclassError as error:
        raise ValueError(f"{path}: {error}") from error


def gives_answers(model: PreTrainedModel) -> bool:
    """Whether it was trained on labels, and so has one token to say."""
    return model.generation_config.max_new_tokens == 1


def load_language_model(
    source: str,
    device: str | torch.device | None = None,
    dtype: str = "float32",
    trust_remote_code: bool = False,
    tokenizer: str | None = None,
    **solver: Any,
) -> tuple[PreTrainedModel, PreTrainedTokenizerFast]:
    """Any causal model, the included `liars`, or a checkpoint of the authors', with its own tokenizer or the one named.

    `solver` values other than None override an Attractor model's.
    """
    source, device = or_included(str(source)), checked_device(device)
    overrides = {name: value for name, value in solver.items() if value is not None}
    if (path := find_file(source, "config.json")) and _is_the_authors(read_json(path)):
        model, words = translated(source, tokenizer, needs_tokenizer=True, dtype=dtype)
        model.config.update(overrides)
        model.config.check()
        return model.to(device), words
    config = load_config(source, trust_remote_code, **overrides)
    if isinstance(config, AttractorGridConfig):
        raise ValueError(
            f"{source} solves puzzles, and reads no text. Use `attractor solve` or `attractor eval puzzles`."
        )
    if isinstance(config, GraftConfig) and not tokenizer:
        words = tokenizer_of(source, config, trust_remote_code)
    else:
        words = load_tokenizer(tokenizer or source, trust_remote_code, None if tokenizer else config)
    if tokenizer and len(words) > (size := config.get_text_config().vocab_size):
        raise ValueError(f"{tokenizer} has {len(words):,} tokens, and the model only {size:,}. Give its own tokenizer.")
    options: dict[str, Any] = {"dtype": dtype, "trust_remote_code": trust_remote_code}
    if isinstance(config, GraftConfig):
        model = load_graft(source, config, **options)
    else:
        model = load_weights(AutoModelForCausalLM, source, config, **options)
    if overrides:
        model.generation_config.update(**overrides)  # values saved there would win over the config's
    # A model of labels has learned its prompts with any closing token.
    return model.to(device), words if gives_answers(model) else for_continuing(words)


def load_grid_model(
    source: str | None = None, device: str | torch.device | None = None, **overrides: Any
) -> AttractorForGridReasoning:
    """`source` may also name a model that comes with this package: `sudoku-guessing` (the default), `sudoku-cpu` or
    `maze-relaxation`. Or it is a checkpoint of TRM, HRM or the authors. `overrides` are fields of the configuration.
    """
    source, device = or_included(str(source or SHIPPED_GRID_MODELS["sudoku"])), checked_device(device)
    if is_foreign(source):
        model = open_checkpoint(source).model
        model.config.update(overrides)
        model.config.check()
        return model.to(device)
    if not isinstance(load_config(source), AttractorGridConfig):
        raise ValueError(f"{source} is no grid model. Give one that a sudoku or maze recipe trained.")
    config = load_config(source, **overrides)
    return load_weights(AttractorForGridReasoning, source, config, dtype="float32").to(device)


def checked_device(device: str | torch.device | None) -> torch.device:
    try:
        return best_device() if device is None else torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"Cannot use the device {device!r} ({error}). Try {str(best_device())!r}.") from error
