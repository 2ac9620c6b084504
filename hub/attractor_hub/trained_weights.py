"""An attractor on a pretrained model, stored without that model: only what was trained, and where the rest is."""

import hashlib
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from transformers import GenerationConfig, PreTrainedTokenizerFast

from attractor_data.files.atomic import write_json
from attractor_data.files.json_files import read_json
from attractor_data.files.names import is_hub_id
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.modeling_attractor_graft import GraftForCausalLM
from modeling_attractor.runtime.backbone import load_backbone, on_backbone
from modeling_attractor.saving import TRAINED_RECORD, TRAINED_WEIGHTS, WEIGHTS, WEIGHTS_INDEX

from .records import read_record, write_record
from .sources import find_file, for_continuing, load_tokenizer
from .weights import load_weights


def add_lora(model: GraftForCausalLM, lora: dict[str, Any]) -> None:
    """On every linear layer of the backbone. `lora` has the rank `r` and `lora_alpha`."""
    from peft import LoraConfig, inject_adapter_in_model
    from transformers.pytorch_utils import Conv1D

    backbone = model.model.backbone
    transposed = any(isinstance(module, Conv1D) for module in backbone.modules())
    settings = {"r": lora["r"], "lora_alpha": lora["lora_alpha"], "fan_in_fan_out": transposed}
    inject_adapter_in_model(LoraConfig(target_modules="all-linear", **settings), backbone)
    for name, weight in backbone.named_parameters():
        if is_added(name):  # half precision would lose small updates
            weight.data = weight.data.float()


def merge_lora(model: GraftForCausalLM) -> None:
    from peft.tuners.lora import LoraLayer

    for name, module in reversed(list(model.named_modules())):
        if isinstance(module, LoraLayer):
            module.merge()
            model.set_submodule(name, module.base_layer)
    if hasattr(model.model.backbone, "peft_config"):
        del model.model.backbone.peft_config


def is_added(name: str) -> bool:
    return name.startswith("model.attractor") or ".lora_A." in name or ".lora_B." in name


def backbone_digest(config: GraftConfig, base: str | None = None) -> str | None:
    """Of the files of the backbone, or of the `base` that stands in for it. For the Hub's, the revision does this."""
    if config.backbone_revision and not base:
        return None
    saved = find_file(base or config.backbone_name or "", "config.json")
    assert saved is not None
    folder, digest = saved.parent, hashlib.sha256()
    for path in [saved, *(sorted(folder.glob("*.safetensors")) or sorted(folder.glob("*.bin")))]:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def save_trained(
    model: GraftForCausalLM, folder: Path, lora: dict[str, Any] | None, digest: str | None, base: str | None = None
) -> None:
    """`base` is the saved model that the run began with, if that had an attractor already."""
    weights = {
        name: weight.detach().cpu().contiguous() for name, weight in model.state_dict().items() if is_added(name)
    }
    save_file(weights, folder / TRAINED_WEIGHTS)
    write_record(folder / TRAINED_RECORD, lora=lora, backbone_sha256=digest, base=base)
    model.config.save_pretrained(folder)
    # A saved configuration names no local folder, but these weights cannot be loaded without their backbone's.
    fields = read_json(folder / "config.json")
    write_json(folder / "config.json", fields | {"backbone_name": model.config.backbone_name})
    model.generation_config.save_pretrained(folder)


def backbone_source(config: GraftConfig) -> str:
    return f"{config.backbone_name}" + (f"@{config.backbone_revision}" if config.backbone_revision else "")


def tokenizer_of(source: str, config: GraftConfig, trust_remote_code: bool = False) -> PreTrainedTokenizerFast:
    """Trained weights that come without one use their backbone's, as training prepared it."""
    if find_file(source, "tokenizer.json") or not find_file(source, TRAINED_RECORD):
        return load_tokenizer(source, trust_remote_code, config)
    tokenizer = for_continuing(load_tokenizer(backbone_source(config), trust_remote_code))
    tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    return tokenizer


def load_graft(source: str, config: GraftConfig, **options: Any) -> GraftForCausalLM:
    """However it was stored, with any adapter merged in."""
    if not find_file(source, TRAINED_RECORD):
        return load_weights(GraftForCausalLM, source, config, **options)
    merge_lora(model := load_trained(source, config, **options))
    return model.requires_grad_(True)  # as any loaded model


def check_one_model(source: str) -> None:
    """Raises a ValueError if trained weights lie beside a whole model's, as nothing tells which of the two is meant."""
    if find_file(source, WEIGHTS_INDEX) or find_file(source, WEIGHTS):
        raise ValueError(
            f"{source} holds two models: a whole one, and {TRAINED_WEIGHTS} with {TRAINED_RECORD}. "
            "Delete the weights of the older one, or save or push the model that you mean there again."
        )


def load_trained(source: str, config: GraftConfig, **options: Any) -> GraftForCausalLM:
    """With its adapter apart. `options` are for loading the backbone."""
    paths = [find_file(source, name) for name in (TRAINED_RECORD, TRAINED_WEIGHTS)]
    if paths[0] is None or paths[1] is None:
        raise FileNotFoundError(f"{source} lacks {TRAINED_RECORD} or {TRAINED_WEIGHTS}. Copy or download it again.")
    check_one_model(source)
    base = (record := read_record(paths[0])).get("base")
    name = base or str(config.backbone_name)
    if not is_hub_id(name) and not Path(name, "config.json").is_file():
        raise FileNotFoundError(f"{source} needs its backbone, which is no longer at {name}: put it back there.")
    with torch.random.fork_rng(devices=[]):  # the first weights are about to be replaced
        model = load_graft(base, config, **options) if base else on_backbone(config, load_backbone(config, **options))
        if record["backbone_sha256"] != backbone_digest(config, base):
            raise ValueError(f"The backbone at {name} has changed since {source} was trained on it: restore it.")
        if record["lora"]:
            add_lora(model, record["lora"])
    try:
        weights = load_file(paths[1])
    except SafetensorError as error:
        raise ValueError(f"The weights in {source} are damaged ({error}). Copy or download them again.") from error
    shapes = {name: weight.shape for name, weight in model.state_dict().items() if is_added(name)}
    if shapes != {name: weight.shape for name, weight in weights.items()}:
        raise ValueError(f"The weights in {source} do not fit the configuration.")
    model.load_state_dict(weights, strict=False)
    if find_file(source, "generation_config.json"):
        model.generation_config = GenerationConfig.from_pretrained(source)
    return model.eval()
