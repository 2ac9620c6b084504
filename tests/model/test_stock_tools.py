"""PEFT, TRL, the classification heads, chat, quantization and export, each through the real library."""

import random
import runpy
import sys

import onnxruntime
import pytest
import torch
from accelerate.state import AcceleratorState
from datasets import Dataset
from peft import LoraConfig, PrefixTuningConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoModelForTokenClassification, Trainer, pipeline
from trl import RewardConfig, RewardTrainer, SFTConfig, SFTTrainer

from helpers import ROOT, WORDS, random_model
from modeling_attractor import AttractorForCausalLM

CHAT = [{"role": "user", "content": "What is a class?"}, {"role": "assistant", "content": "An object."}]
TRAINER = {"report_to": [], "save_strategy": "no", "bf16": False, "use_cpu": True, "disable_tqdm": True}


@pytest.fixture(autouse=True)
def fresh_accelerator():
    AcceleratorState._reset_state(reset_partial_state=True)


def assert_gradient_is_the_slope(weights, loss):
    """Along a random direction, by central differences. The seed fixes the dropout masks."""
    direction = [torch.randn_like(weight) for weight in weights]

    def loss_at(distance):
        torch.manual_seed(1)
        for weight, step in zip(weights, direction, strict=True):
            weight.data += distance * step
        return loss()

    found = sum(
        (grad * step).sum() for grad, step in zip(torch.autograd.grad(loss_at(0), weights), direction, strict=True)
    )
    slope = (loss_at(1e-6) - loss_at(-2e-6)) / 2e-6
    assert abs(slope) > 1e-3 and found.item() == pytest.approx(slope.item(), rel=1e-4)


def test_lora_needs_no_targets_and_converges_with_dropout(model, tokens):
    adapted = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", lora_dropout=0.05)).train()
    trainable = {name: weight for name, weight in adapted.named_parameters() if weight.requires_grad}
    assert len(trainable) == 3 * 6 * 2 and sum("attractor" in name for name in trainable) == 2 * 6 * 2
    for weight in trainable.values():
        weight.data.normal_(std=0.1)
    first, second = adapted(tokens), adapted(tokens)
    assert first.solver_converged.float().mean() >= 0.95 and not first.solver_at_floor.any()
    assert (first.logits - second.logits).abs().max() > 0.01


@pytest.mark.parametrize(
    "fields", [{"gradient": "implicit"}, {"gradient": "implicit", "solver_block_size": 3}], ids=str
)
def test_the_backward_pass_has_the_solves_mask_whatever_draws_it(fields):
    model, ids = random_model(solver_tol=1e-12, adjoint_tol=1e-10, **fields).double().train(), torch.randint(40, (2, 8))
    mlp = model.model.attractor.layers[0].mlp
    mlp.register_forward_hook(lambda _module, _given, output: torch.nn.functional.dropout(output, 0.3))
    assert_gradient_is_the_slope(list(mlp.parameters()), lambda: model(ids, labels=ids).loss)


@pytest.mark.parametrize("mode", ["implicit", "unrolled"])
def test_a_tuned_prefix_reaches_the_attractor(mode):
    model, ids = random_model(gradient=mode, solver_tol=1e-12, adjoint_tol=1e-10), torch.randint(40, (2, 8))
    adapted = get_peft_model(model, PrefixTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)).double().train()
    (prefix,) = (weight for weight in adapted.parameters() if weight.requires_grad)
    assert_gradient_is_the_slope([prefix], lambda: adapted(input_ids=ids, labels=ids).loss)
    model.config.gradient = "neumann"
    adapted(input_ids=ids, labels=ids).loss.backward()
    assert prefix.grad.view(3, 2, -1).abs().amax(dim=(0, 2)).all()


def test_sft_on_chats_has_the_extra_losses_or_is_refused(trained_folder, tokenizer, tmp_path):
    def first_loss(trainer):
        model = AttractorForCausalLM.from_pretrained(trained_folder, proposal_loss_weight=1.0)
        arguments = SFTConfig(tmp_path, max_steps=1, assistant_only_loss=True, **TRAINER)
        data = Dataset.from_list([{"messages": CHAT}])
        return trainer(model, arguments, train_dataset=data, processing_class=tokenizer).train().training_loss

    marked = tokenizer.apply_chat_template([CHAT], return_assistant_tokens_mask=True, return_tensors="pt")
    ids, said = marked["input_ids"], marked["assistant_masks"].bool()
    assert tokenizer.decode(ids[said]) == " An object.<|eos|>"
    model = AttractorForCausalLM.from_pretrained(trained_folder, proposal_loss_weight=1.0).train()
    expected = model(ids, labels=ids.masked_fill(~said, -100))
    with pytest.raises(ValueError, match=r"Trainer.compute_loss.*proposal_loss_weight=0"):
        first_loss(SFTTrainer)
    own_loss = type("OwnLoss", (SFTTrainer,), {"compute_loss": Trainer.compute_loss})
    assert first_loss(own_loss) == pytest.approx(expected.loss.item(), rel=1e-3)


@pytest.mark.parametrize("name", ["residual_penalty", "jacobian_penalty", "proposal_loss_weight"])
def test_a_loss_that_leaves_out_a_penalty_is_refused_before_any_weight_below_it_has_a_gradient(name):
    model = random_model(**{name: 1.0}, solver_max_iter=2).train()
    ids = torch.randint(3, 40, (2, 6))
    logits = model(ids).logits
    with pytest.raises(ValueError, match=f"trains with {name}"):
        logits.sum().backward()
    assert all(weight.grad is None for weight in model.model.attractor.parameters())
    model(ids, adds_auxiliary_loss=True).logits.sum().backward()
    model.eval()(ids).logits.sum().backward()


def test_a_reward_trainer_is_refused_a_model_with_a_penalty(trained_folder, tokenizer, tmp_path):
    model = AutoModelForSequenceClassification.from_pretrained(trained_folder, num_labels=1, residual_penalty=1.0)
    pairs = Dataset.from_list([{"chosen": "a cat", "rejected": "a dog"}])
    arguments = RewardConfig(tmp_path, max_steps=1, **TRAINER)
    with pytest.raises(ValueError, match="residual_penalty=0"):
        RewardTrainer(model, arguments, train_dataset=pairs, processing_class=tokenizer).train()


def test_a_chat_pipeline_needs_no_set_up(trained_folder, model, tokenizer):
    (reply,) = pipeline("text-generation", str(trained_folder))(CHAT[:1], max_new_tokens=6, do_sample=False)
    ids = tokenizer("user: What is a class?\nassistant:", return_tensors="pt").input_ids
    expected = tokenizer.decode(model.generate(ids, max_new_tokens=6)[0, ids.shape[1] :], skip_special_tokens=True)
    assert reply["generated_text"][-1] == {"role": "assistant", "content": expected}


@pytest.mark.parametrize("bits", [8, 6])
@torch.no_grad()
def test_quantized_activations_stall_and_are_reported(model, tokens, bits):
    def quantized(_module, given):
        step = given[0].abs().amax(-1, keepdim=True) / 2 ** (bits - 1)
        return (given[0] / step).round() * step

    exact = model(tokens, solver_tol=1e-5)
    assert not exact.solver_at_floor.any()
    for module in model.model.attractor.modules():
        if isinstance(module, torch.nn.Linear):
            module.register_forward_pre_hook(quantized)
    output, whole_cap = model(tokens, solver_tol=1e-5), model(tokens, solver_tol=0)
    assert whole_cap.solver_residual.median() > 1e-4
    assert output.solver_iterations.float().mean() < 24 and output.solver_at_floor.float().mean() > 0.5
    assert (output.logits - exact.logits).norm() < 1.5 * (whole_cap.logits - exact.logits).norm()
    decoded = model(tokens[:, :1], cache=output.cache, solver_tol=1e-5)
    assert decoded.solver_iterations.max() < 40 and decoded.solver_converged.all()


def test_the_heads_score_the_equilibrium_and_serve_the_pipelines(trained_folder, model, tokenizer, tmp_path):
    text = "A class is an object"
    hidden = model.model(**tokenizer(text, return_tensors="pt")).last_hidden_state[0]
    for auto_class in (AutoModelForSequenceClassification, AutoModelForTokenClassification):
        auto_class.from_pretrained(trained_folder, num_labels=3).save_pretrained(tmp_path / "head")
        tokenizer.save_pretrained(tmp_path / "head")
        expected = auto_class.from_pretrained(tmp_path / "head").score(hidden).softmax(-1).amax(-1).tolist()
        if auto_class is AutoModelForSequenceClassification:
            found = pipeline("text-classification", str(tmp_path / "head"))([text, text * 3], batch_size=2)
            assert found[0]["score"] == pytest.approx(expected[-1], abs=1e-3)
        else:
            found = pipeline("token-classification", str(tmp_path / "head"), ignore_labels=[])(text)
            assert [token["score"] for token in found] == pytest.approx(expected[1:], abs=1e-3)


def test_a_reward_model_learns_which_answer_ends_well(trained_folder, tokenizer, tmp_path):
    rng = random.Random(0)

    def answer(verdict):
        return " ".join([*rng.choices(WORDS.split(), k=2), verdict, *rng.choices(WORDS.split(), k=rng.randint(0, 1))])

    pairs = [{"chosen": answer("True"), "rejected": answer("None")} for _ in range(740)]
    model = AutoModelForSequenceClassification.from_pretrained(trained_folder, num_labels=1, solver_tol=1e-2)

    @torch.no_grad()
    def ranked_right():
        texts = ([pair[side] + tokenizer.eos_token for pair in pairs[640:]] for side in ("chosen", "rejected"))
        chosen, rejected = (model.eval()(**tokenizer(each, padding=True, return_tensors="pt")).logits for each in texts)
        return (chosen > rejected).float().mean()

    assert ranked_right() < 0.9
    arguments = RewardConfig(tmp_path, max_steps=40, per_device_train_batch_size=16, learning_rate=5e-3, **TRAINER)
    RewardTrainer(model, arguments, train_dataset=Dataset.from_list(pairs[:640]), processing_class=tokenizer).train()
    assert ranked_right() >= 0.9


@torch.no_grad()
@pytest.mark.slow
def test_the_export_example_serves_any_length_and_padding(tmp_path, monkeypatch):
    model = random_model(anderson_window=2)
    model.save_pretrained(tmp_path / "model")
    monkeypatch.setattr(sys, "argv", ["export", str(tmp_path / "model"), str(tmp_path / "model.onnx"), "3"])
    program = runpy.run_path(ROOT / "examples/export_onnx.py")["program"].module()
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for shape in ((2, 5), (3, 40)):
        ids, mask = torch.randint(40, shape), torch.ones(shape, dtype=torch.long).triu()
        expected, real = model(ids, mask, solver_tol=0, solver_max_iter=3).logits, mask.bool()
        (from_onnx,) = session.run(None, {"input_ids": ids.numpy(), "attention_mask": mask.numpy()})
        for actual in (program(ids, mask), torch.from_numpy(from_onnx)):
            torch.testing.assert_close(actual[real], expected[real], rtol=0, atol=1e-4)
    with pytest.raises(ValueError, match="solver_tol=0"):
        torch.export.export(model, (ids,), {"use_cache": False})


def test_an_old_transformers_is_told_which_version_is_needed(monkeypatch):
    monkeypatch.setattr(sys.modules["transformers"], "__version__", "4.57.1")
    for name in ("masking_utils", "initialization", "modeling_layers"):  # An old version lacks these.
        monkeypatch.setitem(sys.modules, f"transformers.{name}", None)
    for name in [name for name in sys.modules if name.partition(".")[0] == "modeling_attractor"]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match="need transformers 5.27 or later, and this is 4.57.1"):
        runpy.run_module("modeling_attractor.solver")  # This imports the package first.
    assert '"transformers>=5.27,' in (ROOT / "pyproject.toml").read_text()
