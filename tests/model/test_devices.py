"""What differs on an accelerator, each with a stand-in on the CPU."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from accelerate import dispatch_model
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from torch._subclasses.fake_tensor import FakeTensorMode

from attractor_training.loop.description import compile_layers
from helpers import Operators, gradients, random_baseline, random_model, relative_error
from modeling_attractor import AttractorForCausalLM, solver


@pytest.mark.parametrize("mode", ["neumann", "implicit"])
def test_a_compiled_backward_pass_runs_in_another_thread(mode, compiler):
    model, ids = random_model(gradient=mode, solver_tol=0, solver_max_iter=3).train(), torch.randint(40, (2, 8))
    expected = copy.deepcopy(gradients(model, ids, labels=ids))
    model.zero_grad()
    compile_layers(model.model.attractor.layers, backend="aot_eager")
    # As with dynamic shapes. Compiled at its first call, the backward graph would see by itself that it is kept.
    with torch._functorch.config.patch(force_non_lazy_backward_lowering=True), ThreadPoolExecutor(1) as thread:
        thread.submit(model(ids, labels=ids).loss.backward).result()
    assert relative_error({name: weight.grad for name, weight in model.named_parameters()}, expected) < 1e-3


@pytest.mark.parametrize("offloaded", ["lm_head", "model.attractor", "model.layers"])
@torch.no_grad()
def test_an_offloaded_part_changes_nothing(tmp_path, offloaded):
    whole, ids = random_model(tie_word_embeddings=False, attn_implementation="eager"), torch.randint(40, (2, 8))
    whole.save_pretrained(tmp_path / "model")
    parts = ("lm_head", "model.attractor", "model.layers", "model.embed_tokens", "model.norm")
    device_map = dict.fromkeys(parts, "cpu") | {offloaded: "disk"}
    model = AttractorForCausalLM.from_pretrained(
        tmp_path / "model", device_map=device_map, offload_folder=tmp_path / "disk", attn_implementation="eager"
    )
    assert all(weight.is_meta for weight in model.get_submodule(offloaded).parameters())
    actual, expected = (each(ids, labels=ids, skip_logits=True, output_attentions=True) for each in (model, whole))
    torch.testing.assert_close(actual.loss, expected.loss)
    torch.testing.assert_close(actual.attentions, expected.attentions)
    assert torch.equal(model.generate(ids, max_new_tokens=4), whole.generate(ids, max_new_tokens=4))


@torch.no_grad()
def test_an_offloaded_baseline_changes_nothing(tmp_path):
    whole, ids = random_baseline("parcae"), torch.randint(40, (2, 8))
    model = dispatch_model(copy.deepcopy(whole), {"model": "disk", "lm_head": "disk"}, "cpu", offload_dir=tmp_path)
    torch.testing.assert_close(*(each(ids, labels=ids, skip_logits=True).loss for each in (model, whole)))


@pytest.mark.parametrize("fields", [{}, {"sliding_window": 4}, {"injection": "concat"}], ids=str)
@torch.no_grad()
def test_layers_may_lie_on_different_devices(fields, monkeypatch):
    """Fake tensors have no values, but refuse to mix devices as real ones do."""
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *_: False)  # the meta device has no autocast
    weights = {"proposal_loss_weight": 0.1, "residual_penalty": 0.1, "max_position_embeddings": 256}
    model = random_model(num_attractor_layers=2, solver_tol=0, solver_max_iter=3, **weights, **fields)
    with FakeTensorMode(allow_non_fake_inputs=True):
        for name, module in model.named_modules():
            device = "meta" if name.startswith(("model.layers", "model.attractor.layers.1", "model.norm")) else "cpu"
            for key, weight in list(module.named_parameters(recurse=False)):
                module.register_parameter(key, torch.nn.Parameter(torch.empty(weight.shape, device=device)))
            if name.count(".") < 4 and name not in ("", "model"):
                add_hook_to_module(module, AlignDevicesHook(skip_keys=["cache"]))
                module._hf_hook.execution_device = device
        ids = torch.zeros(2, 140, dtype=torch.long)
        cache = model(ids, torch.ones_like(ids)).cache
        assert model(ids[:, :1], cache=cache).logits.shape == (2, 1, 40)
        assert {layer.keys.device.type for layer in cache.layers} == {"cpu", "meta"}
        assert model.train()(ids, labels=ids, skip_logits=True).auxiliary_loss.shape == ()


@torch.no_grad()
def test_for_mps_the_mixing_weights_come_without_linalg(monkeypatch):
    model, ids = random_model(solver_tol=0, solver_max_iter=8).double(), torch.randint(40, (2, 8))

    def logits():
        return model(ids).logits, model(ids[:, :1], cache=model(ids).cache).logits

    expected = logits()
    monkeypatch.setattr(solver, "_DEVICES_WITHOUT_BATCHED_SOLVE", ("cpu",))
    with Operators() as operators:
        torch.testing.assert_close(logits(), expected, rtol=0, atol=1e-9)
    assert not [name for name in operators.counts if "solve" in name or "assert_async" in name]
