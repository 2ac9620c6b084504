"""A sample of the architectures that `make architectures` goes through, and what is special about some of them."""

from unittest.mock import patch

import pytest
import torch
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from architectures import IDS, Refused, assert_near, check_architecture
from attractor_hub.lora import add_lora, plan_lora
from backbones import perturbed, tiny_backbone
from modeling_attractor import AttractorForCausalLM
from tiny_architectures import tiny_architecture

from_backbone = AttractorForCausalLM.from_backbone


# Each of these differs from a Llama in a way of its own.
@pytest.mark.parametrize(
    "name", ["falcon_h1", "jamba", "llama4", "mamba", "mamba2", "mistral3", "qwen4_text", "roberta"]
)
def test_an_architecture_is_a_backbone(name):
    assert not check_architecture(tiny_architecture(name)).config.backbone_rereads


def test_a_backbone_without_the_standard_cache_reads_all_tokens_again():
    with pytest.warns(UserWarning, match="generation is slow"):
        assert check_architecture(tiny_architecture("openai-gpt")).config.backbone_rereads


def test_a_model_that_reads_its_prompt_in_both_directions_is_refused():
    with pytest.raises(Refused, match="later tokens change earlier ones"):
        check_architecture(tiny_architecture("paligemma"))


def adapted_layers(model, names=None):
    add_lora(model, plan_lora(model, 2, 4, names))
    return [name.removesuffix(".lora_A") for name, _ in model.model.backbone.named_modules() if name.endswith("lora_A")]


def test_lora_goes_on_the_language_model_alone():
    backbone = tiny_architecture("gemma3")
    layers = adapted_layers(from_backbone(backbone))
    assert len(layers) == 4 * 7 and all(name.startswith("language_model.") for name in layers)
    named = adapted_layers(from_backbone(backbone), ["q_proj"])
    assert named == [f"language_model.layers.{index}.self_attn.q_proj" for index in range(4)]
    with pytest.raises(ValueError, match="no linear layer 'fc1' that can learn from text. Choose from down_proj, "):
        adapted_layers(from_backbone(backbone), ["fc1"])


def test_no_kernel_is_fetched_unless_the_user_asks(tmp_path):
    tiny_backbone("llama").save_pretrained(tmp_path / "llama")
    with patch("transformers.modeling_utils.kernelize") as kernelize:
        from_backbone(tmp_path / "llama").save_pretrained(tmp_path / "ours")
        AutoModelForCausalLM.from_pretrained(tmp_path / "ours").train().eval()
        assert not kernelize.called
        AutoModelForCausalLM.from_pretrained(tmp_path / "ours", use_kernels=True)
        assert kernelize.call_count == 1
        from_backbone(tmp_path / "llama", use_kernels=True)
        assert kernelize.call_count == 2


@torch.no_grad()
def test_a_quantized_graft_is_saved_and_loaded_as_it_is(tmp_path):
    pytest.importorskip("bitsandbytes")
    tiny_backbone("llama").save_pretrained(tmp_path / "llama")
    options = {"quantization_config": BitsAndBytesConfig(load_in_4bit=True), "device_map": "cpu"}
    model = from_backbone(tmp_path / "llama", **options)
    assert_near(model(IDS).logits, AutoModelForCausalLM.from_pretrained(tmp_path / "llama", **options)(IDS).logits)
    perturbed(model, "attractor").save_pretrained(tmp_path / "ours")
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path / "ours")
    assert_near(loaded(IDS).logits, model(IDS).logits)
    assert {weight.dtype for weight in loaded.model.attractor.parameters()} == {torch.float32}
