"""Saves and loads a graft, which is an attractor on a pretrained backbone, without the backbone's weights.

The attractor is a few added layers that are iterated to a fixed point. A training run that leaves the backbone
frozen, or adapts it with LoRA, changes few weights. Its folder can then be small:

- `trained.safetensors` holds the attractor's weights, those of any LoRA adapter, and any *updates to tokens' rows*.
  These are trained vectors that are added to a few tokens' rows of the frozen embeddings and output layer.
- `config.json` names the backbone, with its revision if it is on the Hub.
- `trained.json` is a record with four fields. `lora` has the adapter's settings. `token_rows` lists the tokens whose
  rows of the embeddings were trained, as `token_rows.py` explains. `base` names the saved graft that the run began
  with, if any, which is then loaded in place of the backbone. `backbone_sha256` is a checksum that tells whether the
  backbone or the base has changed since training.

`from_pretrained` cannot open such a folder. `load_graft` opens it, and also opens a graft that was saved whole.
"""

import hashlib
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from transformers import GenerationConfig, PreTrainedTokenizerFast

from attractor_data.files.atomic import write_json
from attractor_data.files.hub_names import is_hub_id
from attractor_data.files.json_files import read_json
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.modeling_attractor_graft import GraftForCausalLM
from modeling_attractor.runtime.backbone import GRAFT_CLASSES, add_attractor, load_backbone
from modeling_attractor.saving import TRAINED_RECORD, TRAINED_WEIGHTS, WEIGHTS, WEIGHTS_INDEX

from .lora import add_lora, is_added_weight, lora_of, merge_lora
from .records import read_record, write_record
from .sources import find_file, load_tokenizer, without_closing_token
from .token_rows import add_token_rows, tokens_with_trained_rows
from .weights import load_weights


def has_unmerged_lora(source: str) -> bool:
    """Returns whether loading a saved graft merges a LoRA adapter into its backbone.

    Such a backbone needs float32, because half precision would round away most of a small update.

    Args:
        source: A folder, or a Hub repository.
    """
    record_file = find_file(source, TRAINED_RECORD)
    return record_file is not None and bool(read_record(record_file).get("lora"))


def backbone_source(config: GraftConfig) -> str:
    """Returns where a graft's backbone is: its folder, or its Hub repository as `owner/name@revision`.

    Args:
        config: The graft's configuration.
    """
    if config.backbone_revision:
        return f"{config.backbone_name}@{config.backbone_revision}"
    return str(config.backbone_name)


def backbone_digest(config: GraftConfig, base: str | None = None) -> str | None:
    """Computes one checksum over the configuration and the weights of the model that a run trains on top of.

    Args:
        config: The graft's configuration.
        base: The saved graft that the run began with, if any. Its files are read in place of the backbone's.

    Returns:
        A SHA-256 in hexadecimal. It is None for a backbone on the Hub, whose revision already pins its files.
    """
    if config.backbone_revision and not base:
        return None
    config_file = find_file(base or config.backbone_name or "", "config.json")
    assert config_file is not None
    folder = config_file.parent
    weight_files = sorted(folder.glob("*.safetensors")) or sorted(folder.glob("*.bin"))

    digest = hashlib.sha256()
    for path in [config_file, *weight_files]:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def save_trained(model: GraftForCausalLM, folder: Path, digest: str | None, base: str | None = None) -> None:
    """Saves a graft's attractor and adapter, with its configuration and without its backbone.

    Args:
        model: The graft. Any adapter must not be merged yet.
        folder: An existing folder.
        digest: What `backbone_digest` returned when the run began.
        base: The saved graft that the run began with, if any.
    """
    weights = {name: weight.detach().cpu().contiguous() for name, weight in _added_weights(model).items()}
    save_file(weights, folder / TRAINED_WEIGHTS)
    token_rows = tokens_with_trained_rows(model)
    write_record(folder / TRAINED_RECORD, lora=lora_of(model), token_rows=token_rows, backbone_sha256=digest, base=base)

    # `save_pretrained` leaves out the path of a local backbone, but these weights cannot be loaded without that path.
    model.config.save_pretrained(folder)
    fields = read_json(folder / "config.json")
    fields["backbone_name"] = model.config.backbone_name
    write_json(folder / "config.json", fields)
    model.generation_config.save_pretrained(folder)


def load_graft(source: str, config: GraftConfig, **options: Any) -> GraftForCausalLM:
    """Loads a graft that was saved with or without its backbone, and merges any LoRA adapter into the backbone.

    On a quantized backbone the adapter stays apart.

    Args:
        source: A folder, or a Hub repository.
        config: The graft's configuration.
        **options: Further arguments of `from_pretrained`, such as `dtype`. With "auto", the default, an adapter
            is merged in float32.

    Returns:
        The graft, in evaluation mode. All its weights require gradients, as after `from_pretrained`.

    Raises:
        FileNotFoundError: If a file of the graft, or its backbone, is missing.
        ValueError: If the weights are damaged or do not fit, or if the backbone has changed since training.
    """
    if not find_file(source, TRAINED_RECORD):
        return load_weights(GRAFT_CLASSES[config.model_type], source, config, **options)
    if options.get("dtype", "auto") == "auto" and has_unmerged_lora(source) and not config.is_quantized:
        options["dtype"] = "float32"
    model = load_trained(source, config, **options)
    merge_lora(model)
    for weight in model.parameters():
        weight.requires_grad_(weight.is_floating_point())  # Quantized weights are integers.
    return model


def load_trained(source: str, config: GraftConfig, **options: Any) -> GraftForCausalLM:
    """Loads what `save_trained` saved onto its backbone. An adapter is not merged, so that training can resume.

    Args:
        source: A folder, or a Hub repository.
        config: The graft's configuration.
        **options: The arguments of `from_pretrained` for the backbone, such as `dtype`.

    Returns:
        The graft, in evaluation mode.

    Raises:
        FileNotFoundError: If a file of the graft, or its backbone, is missing.
        ValueError: If the weights are damaged or do not fit, or if the backbone has changed since training.
    """
    record_file = find_file(source, TRAINED_RECORD)
    weights_file = find_file(source, TRAINED_WEIGHTS)
    if record_file is None or weights_file is None:
        raise FileNotFoundError(f"{source} lacks {TRAINED_RECORD} or {TRAINED_WEIGHTS}. Copy or download it again.")
    check_one_model(source)

    # The new layers' random weights are replaced below, so drawing them must not advance the caller's generator.
    with torch.random.fork_rng(devices=[]):
        model = _build_untrained(source, config, read_record(record_file), options)

    try:
        weights = load_file(weights_file)
    except SafetensorError as error:
        raise ValueError(f"The weights in {source} are damaged ({error}). Copy or download them again.") from error
    expected_shapes = {name: weight.shape for name, weight in _added_weights(model).items()}
    saved_shapes = {name: weight.shape for name, weight in weights.items()}
    if saved_shapes != expected_shapes:
        raise ValueError(f"The weights in {source} do not fit the configuration.")
    model.load_state_dict(weights, strict=False)

    if find_file(source, "generation_config.json"):
        model.generation_config = GenerationConfig.from_pretrained(source)
    return model.eval()


def load_graft_tokenizer(source: str, config: GraftConfig, trust_remote_code: bool = False) -> PreTrainedTokenizerFast:
    """Loads a graft's tokenizer. Trained weights that were saved without one use their backbone's.

    Args:
        source: A folder, or a Hub repository.
        config: The graft's configuration.
        trust_remote_code: Whether the tokenizer's own code may run.

    Returns:
        The tokenizer. A backbone's is prepared as training prepared it: it appends no special token to a text, and
        has a chat template.

    Raises:
        FileNotFoundError: If there is no tokenizer.
    """
    if find_file(source, "tokenizer.json") or not find_file(source, TRAINED_RECORD):
        return load_tokenizer(source, trust_remote_code, config)
    tokenizer = load_tokenizer(backbone_source(config), trust_remote_code)
    tokenizer = without_closing_token(tokenizer)
    tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    return tokenizer


def check_one_model(source: str) -> None:
    """Checks that a source of trained weights does not hold a whole model too, as nothing tells which one is meant.

    Args:
        source: A folder or a Hub repository that has `trained.json`.

    Raises:
        ValueError: If it also has the weights of a whole model.
    """
    if find_file(source, WEIGHTS_INDEX) or find_file(source, WEIGHTS):
        raise ValueError(
            f"{source} holds two models: a whole one, and {TRAINED_WEIGHTS} with {TRAINED_RECORD}. "
            "Delete the weights of the older one, or save or push the model that you mean there again."
        )


def _added_weights(model: GraftForCausalLM) -> dict[str, torch.Tensor]:
    """Returns the part of the state dict that `trained.safetensors` holds."""
    weights = {name: weight for name, weight in model.state_dict().items() if is_added_weight(name)}
    if model.config.tie_word_embeddings:  # The output layer then shares the embeddings' updates.
        return {name: weight for name, weight in weights.items() if not name.startswith("lm_head.")}
    return weights


def _build_untrained(
    source: str, config: GraftConfig, record: dict[str, Any], options: dict[str, Any]
) -> GraftForCausalLM:
    """Builds the graft as its run began: on the same backbone or base, and with a new adapter if the run had one.

    `record` is the content of `trained.json`, and `options` are for `from_pretrained`. This raises if the backbone or
    the base is gone or has changed, since the trained weights fit only the weights that they were trained on.
    """
    base = record.get("base")
    origin = base or str(config.backbone_name)
    if not is_hub_id(origin) and not Path(origin, "config.json").is_file():
        raise FileNotFoundError(f"{source} needs its backbone, which is no longer at {origin}: put it back there.")

    if base:
        model = load_graft(base, config, **options)
    else:
        backbone = load_backbone(config, **options)
        model = add_attractor(config, backbone)
    if record["backbone_sha256"] != backbone_digest(config, base):
        raise ValueError(f"The backbone at {origin} has changed since {source} was trained on it: restore it.")
    if record["lora"]:
        add_lora(model, record["lora"])
    add_token_rows(model, record.get("token_rows", []))
    return model
