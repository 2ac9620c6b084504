import json
import pickle
from itertools import product

import pytest
import torch
from huggingface_hub import ModelCard
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, models
from transformers import AutoTokenizer

from attractor_hub.authors_checkpoints import RELEASED_TOKENIZER
from attractor_hub.convert import convert
from modeling_attractor import AttractorForCausalLM

SMALL = {
    **{"_class_name": "AttractorConfig", "name": "small", "block_size": 64, "vocab_size": 380, "padding_multiple": 64},
    **{"n_embd": 8, "intermediate_size": 32, "num_attention_heads": 2, "n_backbone_layers": 1, "n_fp_blocks": 1},
    **{"solver": "fpi", "max_iter": 12, "min_iter": 2, "tol": 1e-3, "backward_type": "anderson"},
    **{"layer_scale_init": 0.75, "gamma_max": 0.75, "rope_settings": {"use_rope": True, "rope_base": 10000}},
}
FULL_SIZE = SMALL | {
    **{"block_size": 2048, "vocab_size": 32768, "n_embd": 1024, "intermediate_size": 4096},
    **{"num_attention_heads": 8, "n_backbone_layers": 7},
}


def their_weights(config):
    width, inner = config["n_embd"], config["intermediate_size"]
    layer = {f"attn.c_{name}.weight": (width, width) for name in ("q", "k", "v", "proj")}
    layer |= {"norm_1.weight": (width,), "norm_2.weight": (width,)}
    layer |= {"mlp.fc.weight": (inner, width), "mlp.proj.weight": (width, inner)}
    gated = layer | {"raw_gamma_attn": (width,), "raw_gamma_mlp": (width,)}
    shapes = {"wte.weight": (-(-config["vocab_size"] // 64) * 64, width), "ln_f.weight": (width,)}
    shapes |= {
        f"prelude.{i}.{name}": shape for i in range(config["n_backbone_layers"]) for name, shape in layer.items()
    }
    shapes |= {f"core_block.0.{name}": shape for name, shape in gated.items()}
    weights = {f"transformer.{name}": torch.rand(shape) / 50 for name, shape in shapes.items()}
    return weights | {"lm_head.weight": weights["transformer.wte.weight"], "freqs_cis": torch.zeros(1, 4, 1, 2, 2)}


def save(folder, config, weights, file="model.pt"):
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(config))
    if file.endswith("safetensors"):
        save_file({name: tensor.clone() for name, tensor in weights.items()}, folder / file)
    else:
        torch.save(weights, folder / file)
    return folder


def bare_tokenizer(size):
    names = ["<|bos|>", "<|eos|>", "<|pad|>", *map(str, range(size - 3))]
    return Tokenizer(models.WordLevel({name: index for index, name in enumerate(names)}, unk_token="0")).to_str()


def test_every_naming_variant_gives_the_same_model(tmp_path):
    weights = their_weights(SMALL)
    plain = convert(save(tmp_path / "a", SMALL, weights), tmp_path / "plain")
    for file, prefix, class_name in product(
        ["model.pt", "pytorch_model.bin", "model.safetensors"],
        ["module.", "_orig_mod.", "_forward_module.", "_forward_module.module._orig_mod."],
        ["AttractorConfig", "EQLMConfig"],
    ):
        label, renamed = f"{file} {prefix} {class_name}", {prefix + name: tensor for name, tensor in weights.items()}
        source = save(tmp_path / label, SMALL | {"_class_name": class_name}, renamed, file)
        variant = convert(source, tmp_path / f"{label} converted")
        for name in ("model.safetensors", "config.json"):
            assert (variant / name).read_bytes() == (plain / name).read_bytes(), label


def test_their_settings_carry_over(tmp_path):
    config = AttractorForCausalLM.from_pretrained(
        convert(save(tmp_path / "a", SMALL, their_weights(SMALL)), tmp_path / "b")
    ).config
    assert (config.solver, config.gradient, config.rope_theta, config.vocab_size) == ("picard", "implicit", 10000, 384)
    assert (config.adjoint_max_iter, config.adjoint_min_iter, config.adjoint_tol) == (12, 2, 1e-3)


@pytest.mark.slow
def test_a_released_model_comes_from_the_hub_at_full_size_with_its_tokenizer_and_credit(hub, attractor, tmp_path):
    weights = their_weights(FULL_SIZE)
    source = save(tmp_path / "source", FULL_SIZE, {f"_orig_mod.{name}": tensor for name, tensor in weights.items()})
    hub.repos["jacobfa1/attractor-140m"] = {file.name: file.read_bytes() for file in source.iterdir()}
    result = attractor("convert", "jacobfa1/attractor-140m", tmp_path / "model")
    assert result.status == 1 and RELEASED_TOKENIZER in result.err and not (tmp_path / "model").exists()

    hub.repos[RELEASED_TOKENIZER] = {"tokenizer.json": bare_tokenizer(32768).encode()}
    assert attractor("convert", "jacobfa1/attractor-140m", tmp_path / "model").status == 0
    model, tokenizer = (
        AttractorForCausalLM.from_pretrained(tmp_path / "model"),
        AutoTokenizer.from_pretrained(tmp_path / "model"),
    )
    assert model.num_parameters() == 134_237_184
    assert torch.equal(model.model.layers[6].mlp.up_proj.weight, weights["transformer.prelude.6.mlp.fc.weight"])
    assert tokenizer("7").input_ids == [10] and tokenizer.eos_token_id == model.generation_config.eos_token_id == 1
    assert model.generate(torch.tensor([[10]]), min_new_tokens=2, max_new_tokens=2).shape == (1, 3)
    card = ModelCard.load(tmp_path / "model/README.md")
    assert (
        card.data.base_model == "jacobfa1/attractor-140m" and "Fein-Ashley" in card.text and "Rashidinejad" in card.text
    )
    assert not card.data.eval_results and "No score was recorded" in card.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"logit_softcap": 15.0}, "logit_softcap=15.0"),
        ({"num_key_value_heads": 1}, "num_key_value_heads=1"),
        ({"_class_name": "ParcaeConfig"}, "_class_name='ParcaeConfig'"),
        ({"rope_settings": {"rope_condense_ratio": 2}}, "rope_condense_ratio=2"),
        ({"backward_type": "exact"}, "backward_type='exact'"),
        ({"layer_scale_init": None}, "layer_scale_init"),
        ({"brand_new": 1}, "unknown configuration field.*brand_new"),
        ({"n_backbone_layers": 2}, "lack 8 tensor.*transformer.prelude.1.norm_1.weight"),
        ({"n_backbone_layers": 0}, r"transformer.prelude.0.\S+: the configured model has no place"),
        ({"intermediate_size": 16}, r"mlp.fc.weight: its shape is \(32, 8\)"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        convert(save(tmp_path / "a", SMALL | change, their_weights(SMALL)), tmp_path / "b")
    assert not (tmp_path / "b").exists()


def test_a_head_of_its_own_must_be_declared(tmp_path):
    weights = their_weights(SMALL) | {"lm_head.weight": torch.rand(384, 8)}
    with pytest.raises(ValueError, match="tie_embeddings"):
        convert(save(tmp_path / "a", SMALL, weights), tmp_path / "out")
    convert(save(tmp_path / "b", SMALL | {"tie_embeddings": False}, weights), tmp_path / "out")
    assert torch.equal(load_file(tmp_path / "out/model.safetensors")["lm_head.weight"], weights["lm_head.weight"])


@pytest.mark.parametrize(("size", "fits"), [(380, True), (384, True), (385, False), (256, False)])
def test_a_tokenizer_must_fit_the_vocabulary(attractor, tmp_path, size, fits):
    (tmp_path / "tokenizer.json").write_text(bare_tokenizer(size))
    source = save(tmp_path / "a", SMALL, their_weights(SMALL))
    result = attractor("convert", source, tmp_path / "b", "--tokenizer", tmp_path / "tokenizer.json")
    assert (result.status == 0) == fits == ("does not fit" not in result.err)


def test_weights_that_would_run_code_are_refused(tmp_path):
    class Touches:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    source = save(tmp_path / "a", SMALL, {})
    (source / "model.pt").write_bytes(pickle.dumps(Touches(), protocol=2))
    with pytest.raises(ValueError, match="would run code"):
        convert(source, tmp_path / "b")
    assert not (tmp_path / "ran").exists()


def test_an_existing_folder_is_not_overwritten(tmp_path):
    source = save(tmp_path / "a", SMALL, their_weights(SMALL))
    with pytest.raises(FileExistsError):
        convert(source, source)


@pytest.mark.parametrize("file", ["model.pt", "model.safetensors"])
def test_loading_an_unconverted_folder_names_the_command(attractor, tmp_path, file):
    source = save(tmp_path / "a", SMALL, their_weights(SMALL), file)
    with pytest.raises(ValueError, match="attractor convert"):
        AttractorForCausalLM.from_pretrained(source)
    assert "--tokenizer" in attractor("generate", source, "Hello").err


def test_the_commands_take_an_unconverted_folder(attractor, tmp_path):
    source, words = save(tmp_path / "a", SMALL, their_weights(SMALL)), tmp_path / "tokenizer.json"
    words.write_text(bare_tokenizer(380))
    (tmp_path / "text.txt").write_text("7")
    converted = convert(source, tmp_path / "converted", words)
    for before, after in ((["generate"], ["7"]), (["eval", "perplexity"], ["--data", tmp_path / "text.txt"])):
        direct = attractor(*before, source, *after, "--tokenizer", words, "--solver_max_iter", 1)
        assert direct.status == 0 and direct.out == attractor(*before, converted, *after, "--solver_max_iter", 1).out
    assert sorted(file.name for file in source.iterdir()) == ["config.json", "model.pt"]
