"""Turns a checkpoint of the paper's authors, TRM or HRM into a model that `from_pretrained` loads."""

import logging
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import PreTrainedTokenizerFast

from attractor_data.files.atomic import atomic_folder, refuse_occupied
from attractor_data.files.json_files import read_json
from attractor_data.files.names import is_hub_id
from modeling_attractor import AttractorForCausalLM, AttractorGridProcessor
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.saving import TRAINED_RECORD, weight_checksums

from .authors_format import translate_config, translate_weights
from .card import write_card
from .grid_checkpoints import is_foreign, open_checkpoint
from .records import CONVERSION, RESULTS, current_records, read_record, write_record
from .sources import find_file, load_tokenizer, or_included, special_token_ids
from .trained_weights import load_graft, tokenizer_of
from .weights import read_tensors

logger = logging.getLogger(__name__)

WEIGHT_FILES = ("model.safetensors", "model.pt", "pytorch_model.bin")
RELEASED_TOKENIZER = "SandyResearch/parcae-tokenizer"
RELEASED_VOCAB_SIZE = 32768


def convert(source: str | Path, output_dir: str | Path, tokenizer: str | Path | None = None) -> Path:
    """Without `tokenizer`, takes the source's own, or else the released models' if the vocabulary is theirs."""
    source, output_dir = or_included(str(source)), Path(output_dir)
    refuse_occupied(output_dir)
    if not is_foreign(source) and find_file(source, TRAINED_RECORD):
        return _made_whole(source, output_dir, tokenizer)
    model: Any
    attached: Any
    if is_foreign(source):
        if tokenizer is not None:
            raise ValueError(f"{source} has no config.json, and a puzzle model takes no tokenizer. Leave it out.")
        model, family, repository = open_checkpoint(source)
        attached, origin = AttractorGridProcessor(model.config.puzzle), {"source": repository, "family": family}
    else:
        model, attached = translated(source, tokenizer)
        origin = {"source": source if is_hub_id(source) else None}
    with atomic_folder(output_dir) as folder:
        model.save_pretrained(folder)
        if attached is not None:
            attached.save_pretrained(folder)
        write_record(folder / CONVERSION, **origin, files=weight_checksums(folder))
        write_card(folder, output_dir.resolve().name)
    return output_dir


def _made_whole(source: str, output_dir: Path, tokenizer: str | Path | None) -> Path:
    """Trained weights with their backbone, which `from_pretrained` and other tools need."""
    config = GraftConfig.from_pretrained(source)
    words = tokenizer_of(source, config) if tokenizer is None else load_tokenizer(str(tokenizer))
    record = read_record(find_file(source, TRAINED_RECORD) or Path(source, TRAINED_RECORD))
    # Half precision would round away most of a small update when LoRA is merged in.
    dtype = "float32" if record.get("lora") or record.get("base") else "auto"
    with atomic_folder(output_dir) as folder:
        load_graft(source, config, dtype=dtype).save_pretrained(folder)
        words.save_pretrained(folder)
        _carry_results(source, folder)
        write_card(folder, output_dir.resolve().name)
    return output_dir


def _carry_results(source: str, folder: Path) -> None:
    """Ties the run's scores to the joined weights, if they were measured on the trained ones."""
    path = find_file(source, RESULTS)
    if path is None:
        return
    records = current_records(path.parent)
    if RESULTS not in records.left_out:
        write_record(folder / RESULTS, **records.results | {"files": weight_checksums(folder)})


def translated(
    source: str, tokenizer: str | Path | None, needs_tokenizer: bool = False, **options: Any
) -> tuple[AttractorForCausalLM, PreTrainedTokenizerFast | None]:
    """In memory. `options` are for `from_pretrained`."""
    config_file = find_file(source, "config.json")
    if config_file is None:
        raise FileNotFoundError(f"{source} has no config.json. Give the folder that holds it and the weights.")
    fields = read_json(config_file)
    config = translate_config(fields)
    attached = _choose_tokenizer(source, tokenizer, fields)
    if attached is None and needs_tokenizer:
        raise FileNotFoundError(f"{source} has no tokenizer. Name the one that it was trained with as --tokenizer.")
    if attached is None:
        logger.warning("Converting without a tokenizer: the model will take token ids only. Pass --tokenizer for one.")
    else:
        # Padding explains a few rows more than there are tokens, and nothing else does.
        if not min(fields["vocab_size"], config.vocab_size - 63) <= len(attached) <= config.vocab_size:
            raise ValueError(
                f"The tokenizer has {len(attached):,} tokens, which does not fit the model's vocabulary of "
                f"{config.vocab_size:,}. Pass the one it was trained with as --tokenizer."
            )
        attached.model_max_length = config.max_position_embeddings
        config.update(special_token_ids(attached))

    weights = translate_weights(_read_weights(source), config)
    return AttractorForCausalLM.from_pretrained(None, config=config, state_dict=weights, **options), attached


def _choose_tokenizer(source: str, given: str | Path | None, fields: dict[str, Any]) -> PreTrainedTokenizerFast | None:
    if given is not None:
        return load_tokenizer(str(given))
    if find_file(source, "tokenizer.json"):
        return load_tokenizer(source)
    if fields["vocab_size"] == RELEASED_VOCAB_SIZE:
        logger.warning("Taking the released models' tokenizer, %s. For another, pass --tokenizer.", RELEASED_TOKENIZER)
        try:
            return load_tokenizer(RELEASED_TOKENIZER)
        except OSError as error:
            if is_hub_id(source):
                raise OSError(f"Could not fetch {RELEASED_TOKENIZER}. Pass a copy as --tokenizer. {error}") from error
    return None


def _read_weights(source: str) -> dict[str, Tensor]:
    path = next(filter(None, (find_file(source, name) for name in WEIGHT_FILES)), None)
    if path is None:
        raise FileNotFoundError(f"{source} has no weights. Expected one of {', '.join(WEIGHT_FILES)}.")
    weights = read_tensors(path)
    # A training checkpoint keeps the weights under a key, beside its optimizer.
    nested: list[Any] = [weights.get(key) for key in ("model", "state_dict")]
    return next((inner for inner in nested if isinstance(inner, dict)), weights)
