"""`AttractorForCausalLM.from_backbone`: opens a pretrained model, and gives an attractor its shape."""

import copy
import dataclasses
import os
from itertools import chain
from pathlib import Path
from typing import Any, cast

import torch
from huggingface_hub import metadata_load
from huggingface_hub.errors import GatedRepoError
from transformers import CONFIG_MAPPING, AutoConfig, AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel
from transformers.models.auto import modeling_auto
from transformers.utils import cached_file

from ..configuration_attractor_graft import FOUND, GraftConfig
from ..extensions import did_you_mean
from ..modeling_attractor_graft import GraftForCausalLM, check_trusted
from .backbone_probe import Unfit, check_graft, last_steps, probe_tokens

_FETCHING = ("revision", "token", "cache_dir", "local_files_only")
_LOADING = (*_FETCHING, "dtype", "device_map", "attn_implementation", "quantization_config", "trust_remote_code")
_NO_LIMIT = 2**20  # the context of a model that names none
_SAMPLE = (32, 32)
_PROJECTED_OUTPUT_SCALE = 0.1  # the way back is what starts at zero there


def graft(backbone: Any, seed: int = 0, **settings: Any) -> GraftForCausalLM:
    with torch.random.fork_rng(devices=[]):  # the attractor is made on the CPU
        torch.default_generator.manual_seed(seed)
        return _graft(backbone, settings)


def _graft(backbone: Any, settings: dict[str, Any]) -> GraftForCausalLM:
    options = {name: settings.pop(name) for name in _LOADING if name in settings}
    if isinstance(backbone, str | os.PathLike):
        source = os.fspath(backbone)
        if "@" in source and "revision" not in options and not os.path.exists(source):
            source, _, options["revision"] = source.partition("@")
        config = graft_config(source, settings, **options)
        config._attn_implementation = options.get("attn_implementation")
        return on_backbone(config, load_backbone(config, **options))
    if not isinstance(backbone, PreTrainedModel):
        raise ValueError(
            f"A backbone is a name, a folder or a transformers model, and not a {type(backbone).__name__}."
        )
    if options:
        raise ValueError(f"This backbone is loaded already, so {', '.join(options)} cannot apply. Leave it out.")
    name = backbone.name_or_path or None
    _check_kind(backbone.config, name or type(backbone).__name__)
    # Our own modules around the same weights, so that the caller's model keeps its norm and gets no hook.
    shared = {id(tensor): tensor for tensor in chain(backbone.parameters(), backbone.buffers())}
    whole = copy.deepcopy(backbone, shared)
    origin = _origin(name, local_files_only=True) if name else {}
    return on_backbone(_shaped(whole.config, settings, origin), whole).train(backbone.training)


def graft_config(name: str, settings: dict[str, Any], **options: Any) -> GraftConfig:
    """Without the weights, and so without what only running the backbone tells."""
    fetching = {key: options[key] for key in _FETCHING if key in options}
    try:
        if cached_file(name, "config.json", **fetching) is None:
            raise FileNotFoundError(name)
        fields = PreTrainedConfig.get_config_dict(name, **fetching)[0]
    except OSError as error:
        if isinstance(error.__cause__, GatedRepoError):
            raise PermissionError(f"{name} is gated: accept its terms on the Hub, and run `hf auth login`.") from error
        raise FileNotFoundError(
            f"Found no model at {name}: give a folder with a config.json, or a Hub repository that you can reach."
        ) from error
    is_remote = fields.get("model_type") not in CONFIG_MAPPING
    if is_remote and "AutoModelForCausalLM" not in fields.get("auto_map", {}):
        raise ValueError(f"{name} is no kind of causal language model that this version of transformers knows.")
    if is_remote:
        check_trusted(name, options.get("trust_remote_code"))
    inner = AutoConfig.from_pretrained(name, trust_remote_code=is_remote, **fetching)
    _check_kind(inner, name)
    return _shaped(inner, settings, _origin(name, **fetching))


def load_backbone(config: GraftConfig, **options: Any) -> PreTrainedModel:
    """The one that `config` names. Remote code runs only where transformers has no class, and the caller trusts it."""
    name, inner = config.backbone_name, cast(PreTrainedConfig, config.backbone_config)
    if is_remote := inner.model_type not in CONFIG_MAPPING:
        check_trusted(name, options.get("trust_remote_code"))
    options |= {"revision": config.backbone_revision, "trust_remote_code": is_remote}
    try:
        model, report = AutoModelForCausalLM.from_pretrained(name, output_loading_info=True, **options)
    except OSError as error:
        raise OSError(f"Could not load the weights of the backbone {name}: {str(error).splitlines()[0]}") from error
    if missing := sorted(report["missing_keys"]):
        raise ValueError(f"{name} lacks weights that a causal language model needs, such as {missing[0]}.")
    return model


def on_backbone(config: GraftConfig, whole: PreTrainedModel) -> GraftForCausalLM:
    """`whole` is ours to take apart."""
    head = whole.get_output_embeddings()
    try:
        with torch.no_grad():
            config.update(last_steps(whole.eval())._asdict())
            config.tie_word_embeddings = head.weight is whole.get_input_embeddings().weight
            expected = whole(probe_tokens(whole), use_cache=False).logits
            model = GraftForCausalLM.around(config, whole).eval()
            if config.standardize_reads:
                model.model.standardize(probe_tokens(model, _SAMPLE))
            check_graft(model, expected)
    except (Unfit, TypeError, AttributeError, IndexError, KeyError) as error:
        reason = error if isinstance(error, Unfit) else f"is not called as other decoders are ({error!r})"
        raise ValueError(
            f"{config.backbone_name or type(whole).__name__} cannot be a backbone: it {reason}."
        ) from error
    return model


def _check_kind(inner: PreTrainedConfig, name: str) -> None:
    kind = inner.model_type
    if kind == GraftConfig.model_type or getattr(inner, "num_attractor_layers", 0):
        raise ValueError(f"{name} has an attractor already: load it with from_pretrained, or give a plain model.")
    if inner.is_encoder_decoder:
        raise ValueError(f"{name} is an encoder-decoder, and a backbone must be a decoder alone.")
    if kind in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES and not getattr(inner, "is_decoder", False):
        raise ValueError(f"{name} is an encoder, and a backbone must be a causal language model.")
    brings_its_class = "AutoModelForCausalLM" in getattr(inner, "auto_map", {})
    if type(inner) not in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING and not brings_its_class:
        raise ValueError(f"{name} is a {kind} model, and a backbone must be a causal language model.")


def _origin(name: str, **fetching: Any) -> dict[str, Any]:
    """The name, the commit and the licence, as far as they can be found."""
    found: dict[str, Any] = {"backbone_name": os.path.abspath(name) if os.path.isdir(name) else name}
    try:
        if not os.path.isdir(name):
            found["backbone_revision"] = Path(cached_file(name, "config.json", **fetching)).parent.name
        card = metadata_load(cached_file(name, "README.md", **fetching) or "") or {}
    except (OSError, ValueError):  # a card is optional
        return found
    terms = {key: card[key] for key in ("license", "license_name", "license_link") if isinstance(card.get(key), str)}
    return found | {"backbone_license": terms or None}


def _shaped(inner: PreTrainedConfig, settings: dict[str, Any], origin: dict[str, Any]) -> GraftConfig:
    known = [field.name for field in dataclasses.fields(GraftConfig) if field.name not in FOUND]
    known.append("num_labels")  # transformers stores it as id2label, so it is no field
    for name in settings.keys() - known:
        hint = " Layers that run once are num_prelude_layers." if name == "num_backbone_layers" else None
        raise ValueError(
            f"{name!r} is not a setting of from_backbone.{hint or did_you_mean(name, [*known, *_LOADING, 'seed'])}"
        )
    if isinstance(reads := settings.get("attractor_reads"), int | tuple | range):
        settings = settings | {"attractor_reads": [reads] if isinstance(reads, int) else list(reads)}
    text = inner.get_text_config(decoder=True)
    width = settings.get("hidden_size", text.hidden_size)
    heads = getattr(text, "num_attention_heads", None)
    if width != text.hidden_size or not isinstance(heads, int) or width % (2 * heads):
        heads = next((count for count in range(max(1, width // 64), 0, -1) if width % (2 * count) == 0), 1)
    is_projected = width != text.hidden_size or settings.get("attractor_reads") or settings.get("num_prelude_layers")
    defaults = {
        "hidden_size": width,
        "num_attention_heads": heads,
        "intermediate_size": 64 * max(1, round(width * 10 / 3 / 64)),  # about as many weights as a Llama's layer
        "attractor_output_scale": _PROJECTED_OUTPUT_SCALE if is_projected else 0.0,
        **{name: getattr(text, name, None) for name in ("bos_token_id", "eos_token_id", "pad_token_id")},
    }
    return GraftConfig(
        **defaults | settings | origin,
        backbone_config=copy.deepcopy(inner),  # a configuration resets the kernels of those inside it
        backbone_width=text.hidden_size,
        vocab_size=text.vocab_size,
        max_position_embeddings=getattr(text, "max_position_embeddings", None) or _NO_LIMIT,
        tie_word_embeddings=bool(getattr(inner, "tie_word_embeddings", False)),
    )
