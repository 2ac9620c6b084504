"""The implementation of `AttractorForCausalLM.from_backbone`, which puts a new attractor on a pretrained model.

An attractor is a few layers that are iterated to a fixed point. The pretrained model is the *backbone*, and the two
together are a *graft*. The *reads* are the hidden states of the backbone that feed the attractor, and `attractor_reads`
lists their indices. A *prelude* is a few new layers that run once, between the backbone and the attractor.

There are three steps, which training and loading also take one at a time:

1. `graft_config` reads the backbone's configuration, and sizes an attractor to fit. It needs no weights.
2. `load_backbone` loads the pretrained model.
3. `add_attractor` finds that model's final norm and any scale or cap on its logits, adds the attractor, and checks that
   the logits have not changed.
"""

import copy
import dataclasses
import os
import warnings
from itertools import chain
from pathlib import Path
from typing import Any, cast

import torch
from huggingface_hub import metadata_load
from huggingface_hub.errors import GatedRepoError
from transformers import CONFIG_MAPPING, AutoConfig, BitsAndBytesConfig, PreTrainedConfig, PreTrainedModel
from transformers.models.auto import modeling_auto
from transformers.utils import cached_file, is_bitsandbytes_available

from ..backbones import auto_class_for, check_trusted
from ..configuration_attractor_graft import FIELDS_READ_FROM_BACKBONE, GraftConfig, StepsConfig
from ..extensions import did_you_mean
from ..modeling_attractor_graft import GraftForCausalLM
from ..modeling_attractor_steps import StepsForCausalLM
from .backbone_probe import (
    CALL_ERRORS,
    UnsupportedBackbone,
    check_graft,
    decodes_exactly,
    find_first_position,
    find_output_steps,
    probe_tokens,
)

# The class of each kind of graft, by its `model_type`.
GRAFT_CLASSES: dict[str, type[GraftForCausalLM]] = {
    GraftConfig.model_type: GraftForCausalLM,
    StepsConfig.model_type: StepsForCausalLM,
}

# These are the arguments of `from_pretrained` that `from_backbone` passes on. The first group says where files are.
_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only")
_LOAD_OPTIONS = (
    *_HUB_OPTIONS,
    "dtype",
    "device_map",
    "attn_implementation",
    "quantization_config",
    "trust_remote_code",
    "use_kernels",
)
_LICENSE_FIELDS = ("license", "license_name", "license_link")

_UNLIMITED_CONTEXT = 2**20  # This is the context of a model that names none.
# `standardize_reads` shifts and scales each channel of the reads, by statistics from this many rows of random tokens.
_STANDARDIZER_SAMPLE_SHAPE = (32, 32)  # (rows, tokens in a row)
_PREFERRED_HEAD_DIM = 64
# A *projected* graft has learned projections to the attractor and back. The one back starts at zero, so the attractor's
# own output must not, or neither would get a gradient.
_PROJECTED_OUTPUT_SCALE = 0.1


def from_backbone(backbone: Any, seed: int = 0, **settings: Any) -> GraftForCausalLM:
    """Puts a new attractor on a pretrained causal language model.

    Args:
        backbone: A Hub repository (optionally as "name@revision"), a folder, or a loaded model.
        seed: The seed of the attractor's initial weights. The caller's random state is left as it is.
        **settings: Fields of `GraftConfig`. For a repository or a folder, also the options in `_LOAD_OPTIONS`.

    Returns:
        The model, which has the backbone's logits until it is trained.

    Raises:
        ValueError: If a setting is unknown or impossible, or if the backbone cannot be reproduced exactly.
        FileNotFoundError: If there is no model of that name.
        PermissionError: If the repository is gated.
    """
    options = {name: settings.pop(name) for name in _LOAD_OPTIONS if name in settings}
    with torch.random.fork_rng(devices=[]):  # The attractor is created on the CPU.
        torch.default_generator.manual_seed(seed)
        if isinstance(backbone, str | os.PathLike):
            return _from_name(os.fspath(backbone), settings, options)
        if not isinstance(backbone, PreTrainedModel):
            raise ValueError(
                f"A backbone is a name, a folder or a transformers model, and not a {type(backbone).__name__}."
            )
        late_names = [*options, *(name for name in ("load_in_4bit", "load_in_8bit") if settings.get(name))]
        if late_names:
            raise ValueError(f"This backbone is loaded already, so {', '.join(late_names)} cannot apply. Leave it out.")
        return _from_loaded_model(backbone, settings)


def _from_name(name: str, settings: dict[str, Any], options: dict[str, Any]) -> GraftForCausalLM:
    """Loads the backbone from a Hub repository or a folder, and adds an attractor.

    `settings` are fields of `GraftConfig`, and `options` are arguments of `from_pretrained`.
    """
    if "@" in name and "revision" not in options and not os.path.exists(name):
        name, _, revision = name.partition("@")
        options = options | {"revision": revision}
    config = graft_config(name, settings, **options)
    config._attn_implementation = options.get("attn_implementation")
    return add_attractor(config, load_backbone(config, **options))


def _from_loaded_model(backbone: PreTrainedModel, settings: dict[str, Any]) -> GraftForCausalLM:
    """Adds an attractor to a copy of the model that shares its weights."""
    name = backbone.name_or_path
    _check_is_causal_lm(backbone.config, name or type(backbone).__name__)
    # The copy has modules of its own, so that the caller's model keeps its final norm and gets no hook.
    shared_tensors = {id(tensor): tensor for tensor in chain(backbone.parameters(), backbone.buffers())}
    causal_lm = copy.deepcopy(backbone, memo=shared_tensors)
    origin = _find_origin(name, local_files_only=True) if name else {}
    config = _build_config(causal_lm.config, settings, origin, GraftConfig)
    return add_attractor(config, causal_lm).train(backbone.training)


def graft_config(
    name: str, settings: dict[str, Any], config_class: type[GraftConfig] = GraftConfig, **options: Any
) -> GraftConfig:
    """Creates the configuration of a graft, without loading the backbone's weights.

    Args:
        name: The backbone's Hub repository or folder.
        settings: Fields of the configuration to set.
        config_class: `GraftConfig` or `StepsConfig`.
        **options: Options of `from_pretrained`. Only `trust_remote_code` and those that locate files are used.

    Returns:
        The configuration. It lacks the fields that only running the backbone reveals, which `add_attractor` sets.

    Raises:
        FileNotFoundError: If there is no model of that name.
        PermissionError: If the repository is gated.
        ValueError: If the model is not a causal language model, its code is not trusted, or a setting is wrong.
    """
    hub_options = {key: options[key] for key in _HUB_OPTIONS if key in options}
    fields = _read_config_file(name, hub_options)
    needs_remote_code = fields.get("model_type") not in CONFIG_MAPPING
    if needs_remote_code:
        if "AutoModelForCausalLM" not in fields.get("auto_map", {}):
            raise ValueError(f"{name} is no kind of causal language model that this version of transformers knows.")
        check_trusted(name, options.get("trust_remote_code"))
    backbone_config = AutoConfig.from_pretrained(name, trust_remote_code=needs_remote_code, **hub_options)
    _check_is_causal_lm(backbone_config, name)
    if getattr(backbone_config, "quantization_config", None) and (
        settings.get("load_in_4bit") or settings.get("load_in_8bit")
    ):
        raise ValueError(f"{name} is quantized already, and is used as it is. Leave out load_in_4bit and load_in_8bit.")
    return _build_config(backbone_config, settings, _find_origin(name, **hub_options), config_class)


def load_backbone(config: GraftConfig, **options: Any) -> PreTrainedModel:
    """Loads the pretrained model that a graft's configuration names, at the revision that it names.

    Args:
        config: The graft's configuration.
        **options: Options of `from_pretrained`. Remote code runs only if transformers has no class for the model, and
            `trust_remote_code` is set. Kernels are fetched from the Hub only with `use_kernels=True`.

    Returns:
        The causal language model.

    Raises:
        OSError: If the weights cannot be loaded.
        ValueError: If some weights are missing, the model needs code that is not trusted, or its quantization needs
            a package that is not installed.
    """
    name = config.backbone_name
    backbone_config = cast(PreTrainedConfig, config.backbone_config)
    needs_remote_code = backbone_config.model_type not in CONFIG_MAPPING
    if needs_remote_code:
        check_trusted(name, options.get("trust_remote_code"))
    options |= {"revision": config.backbone_revision, "trust_remote_code": needs_remote_code}
    options.setdefault("use_kernels", False)
    if config.load_in_4bit or config.load_in_8bit:
        options["quantization_config"] = _bitsandbytes_settings(config, options)
    try:
        model, loading_info = auto_class_for(backbone_config).from_pretrained(name, output_loading_info=True, **options)
    except ImportError as error:
        raise ValueError(f"The backbone {name} needs another package. {' '.join(str(error).split())}") from error
    except OSError as error:
        raise OSError(f"Could not load the weights of the backbone {name}: {str(error).splitlines()[0]}") from error
    missing = loading_info["missing_keys"]
    if missing:
        raise ValueError(f"{name} lacks weights that a causal language model needs, such as {min(missing)}.")
    return model


def _bitsandbytes_settings(config: GraftConfig, options: dict[str, Any]) -> BitsAndBytesConfig:
    """Returns QLoRA's settings for the number of bits that `config` names. `options` are for `from_pretrained`."""
    if "quantization_config" in options:
        raise ValueError("quantization_config says how to quantize. Leave out load_in_4bit and load_in_8bit.")
    if not is_bitsandbytes_available():
        raise ValueError('Quantizing needs bitsandbytes. Run `pip install ".[quantize]"` in a clone of this project.')
    if config.load_in_8bit:
        return BitsAndBytesConfig(load_in_8bit=True)
    dtype = options.get("dtype", "auto")
    compute_dtype = cast(PreTrainedConfig, config.backbone_config).dtype if dtype == "auto" else dtype
    return BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_use_double_quant=True,
        bnb_4bit_compute_dtype=compute_dtype,
    )


def add_attractor(config: GraftConfig, causal_lm: PreTrainedModel) -> GraftForCausalLM:
    """Adds a new attractor to a loaded model, and checks that the result still has that model's logits.

    Args:
        config: The graft's configuration. It gains what only running the backbone reveals, such as the name of its
            final norm, and the scale and the cap on its logits.
        causal_lm: The pretrained model. It is taken apart, and cannot be used by itself afterwards.

    Returns:
        The graft, in eval mode.

    Raises:
        ValueError: If the model cannot be reproduced exactly.
    """
    refusal = f"{config.backbone_name or type(causal_lm).__name__} cannot be a backbone"
    try:
        with torch.no_grad():
            config.update(find_output_steps(causal_lm.eval())._asdict())
            config.backbone_first_position = find_first_position(causal_lm)
            head_weight = causal_lm.get_output_embeddings().weight
            config.tie_word_embeddings = head_weight is causal_lm.get_input_embeddings().weight
            expected_logits = causal_lm(probe_tokens(causal_lm), use_cache=False).logits
            model = GRAFT_CLASSES[config.model_type].from_causal_lm(config, causal_lm).eval()
            if config.standardize_reads:
                model.model.fit_standardizer(probe_tokens(model, _STANDARDIZER_SAMPLE_SHAPE))
            check_graft(model, expected_logits)
            config.backbone_rereads = False  # The probe has to try the standard cache.
            config.backbone_rereads = not decodes_exactly(model)
    except UnsupportedBackbone as error:
        raise ValueError(f"{refusal}: {error}.") from error
    except torch.OutOfMemoryError:
        raise
    except CALL_ERRORS as error:
        raise ValueError(f"{refusal}: it is not called as other decoders are ({error!r}).") from error
    if config.backbone_rereads:
        warnings.warn(
            f"{type(causal_lm).__name__} cannot continue from transformers' standard cache, so generation is slow: it "
            "reads all past tokens again for each new one.",
            stacklevel=2,
        )
    return model


def _read_config_file(name: str, hub_options: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields in a model's config.json, or raises an error that says how to reach the model."""
    try:
        if cached_file(name, "config.json", **hub_options) is None:
            raise FileNotFoundError(name)
        return PreTrainedConfig.get_config_dict(name, **hub_options)[0]
    except OSError as error:
        if isinstance(error.__cause__, GatedRepoError):
            raise PermissionError(f"{name} is gated: accept its terms on the Hub, and run `hf auth login`.") from error
        raise FileNotFoundError(
            f"Found no model at {name}: give a folder with a config.json, or a Hub repository that you can reach."
        ) from error


def _check_is_causal_lm(backbone_config: PreTrainedConfig, name: str) -> None:
    """Raises a ValueError unless this is the configuration of a causal language model without an attractor."""
    model_type = backbone_config.model_type
    if model_type in GRAFT_CLASSES or getattr(backbone_config, "num_attractor_layers", None):
        raise ValueError(f"{name} has an attractor already: load it with from_pretrained, or give a plain model.")
    if backbone_config.is_encoder_decoder:
        raise ValueError(f"{name} is an encoder-decoder, and a backbone must be a decoder alone.")
    is_masked_lm = model_type in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    if is_masked_lm and not any(getattr(backbone_config, name, False) for name in ("is_decoder", "causal")):
        raise ValueError(f"{name} is an encoder, and a backbone must be a causal language model.")
    has_remote_class = "AutoModelForCausalLM" in getattr(backbone_config, "auto_map", {})
    mappings = (modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING, modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING)
    if not has_remote_class and not any(type(backbone_config) in mapping for mapping in mappings):
        raise ValueError(f"{name} is a {model_type} model, and a backbone must be a causal language model.")


def _find_origin(name: str, **hub_options: Any) -> dict[str, Any]:
    """Returns the fields for the backbone's name, commit and licence, as far as those can be found."""
    is_folder = os.path.isdir(name)
    origin: dict[str, Any] = {"backbone_name": os.path.abspath(name) if is_folder else name}
    try:
        if not is_folder:
            # The Hub's cache keeps each file in a folder that is named after its commit.
            origin["backbone_revision"] = Path(cached_file(name, "config.json", **hub_options)).parent.name
        card = metadata_load(cached_file(name, "README.md", **hub_options) or "") or {}
    except (OSError, ValueError):  # A model need not have a card.
        return origin
    license_fields = {key: card[key] for key in _LICENSE_FIELDS if isinstance(card.get(key), str)}
    return origin | {"backbone_license": license_fields or None}


def _build_config(
    backbone_config: PreTrainedConfig, settings: dict[str, Any], origin: dict[str, Any], config_class: type[GraftConfig]
) -> GraftConfig:
    """Combines the user's settings, defaults that fit the backbone, and what is read off the backbone.

    `origin` has the backbone's name, commit and licence, as `_find_origin` returns them.
    """
    _check_setting_names(settings, config_class)
    reads = settings.get("attractor_reads")
    if isinstance(reads, int):
        settings = settings | {"attractor_reads": [reads]}
    elif isinstance(reads, tuple | range):
        settings = settings | {"attractor_reads": list(reads)}

    text_config = backbone_config.get_text_config(decoder=True)
    context = getattr(text_config, "max_position_embeddings", None) or 0
    # The attractor of a steps model has the same size on any backbone.
    defaults = _default_settings(text_config, settings) if config_class is GraftConfig else {}
    return config_class(
        **(defaults | settings | origin),
        # This is a copy, because a configuration resets the attention kernel of those that are nested in it.
        backbone_config=copy.deepcopy(backbone_config),
        backbone_width=text_config.hidden_size,
        vocab_size=text_config.vocab_size,
        max_position_embeddings=context if context > 0 else _UNLIMITED_CONTEXT,
        tie_word_embeddings=bool(getattr(backbone_config, "tie_word_embeddings", False)),
    )


def _check_setting_names(settings: dict[str, Any], config_class: type[GraftConfig]) -> None:
    """Raises a ValueError if a setting is not a field of `config_class` that a user may set."""
    allowed = [field.name for field in dataclasses.fields(config_class) if field.name not in FIELDS_READ_FROM_BACKBONE]
    allowed.append("num_labels")  # transformers stores this as id2label, so it is not a field.
    for name in settings:
        if name in allowed:
            continue
        if name == "num_backbone_layers":
            hint = " Layers that run once are num_prelude_layers."
        else:
            hint = did_you_mean(name, [*allowed, *_LOAD_OPTIONS, "seed"])
        raise ValueError(f"{name!r} is not a setting of from_backbone.{hint}")


def _default_settings(text_config: PreTrainedConfig, settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the sizes of an attractor that fits this backbone, and the backbone's special tokens.

    It also sets `attractor_output_scale`, the factor on the attractor's initial output weights. That is 0 unless the
    graft is projected, which a width of its own, chosen reads or a prelude make it.
    """
    width = settings.get("hidden_size", text_config.hidden_size)
    has_own_width = width != text_config.hidden_size
    is_projected = has_own_width or settings.get("attractor_reads") or settings.get("num_prelude_layers")
    num_heads = getattr(text_config, "num_attention_heads", None)
    # The backbone's number of heads is kept if it gives heads of an even size, which rotary positions need.
    if has_own_width or not isinstance(num_heads, int) or width % (2 * num_heads):
        num_heads = _num_heads_for(width)
    # At 10/3 of the width, the layer has about as many weights as one of Llama's. It is rounded to a multiple of 64.
    intermediate_size = 64 * max(1, round(width * 10 / 3 / 64))
    return {
        "hidden_size": width,
        "num_attention_heads": num_heads,
        "intermediate_size": intermediate_size,
        "attractor_output_scale": _PROJECTED_OUTPUT_SCALE if is_projected else 0.0,
        "bos_token_id": getattr(text_config, "bos_token_id", None),
        "eos_token_id": getattr(text_config, "eos_token_id", None),
        "pad_token_id": getattr(text_config, "pad_token_id", None),
    }


def _num_heads_for(width: int) -> int:
    """Returns the most heads that divide the width into an even size of at least `_PREFERRED_HEAD_DIM`, or 1."""
    for num_heads in range(width // _PREFERRED_HEAD_DIM, 1, -1):
        if width % (2 * num_heads) == 0:
            return num_heads
    return 1
