"""`from_backbone`, on tiny random models of many families and on three real ones."""

import copy
import json

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from torch.nn import functional as F
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoTokenizer,
    DynamicCache,
    T5Config,
    Trainer,
    TrainingArguments,
    pipeline,
)
from transformers import T5ForConditionalGeneration as T5

from attractor_training.loop.hardware import own_accelerator_state
from backbones import FAMILIES, OURS, tiny_backbone, working_graft
from forks import python
from helpers import WITHOUT_OUR_PACKAGES, gradients, relative_error
from modeling_attractor import AttractorForCausalLM

ALL = [*FAMILIES, *OURS]
REAL = ["HuggingFaceTB/SmolLM2-135M", "openai-community/gpt2", "EleutherAI/pythia-70m"]
CONVERGED = {"solver_tol": 1e-6, "solver_max_iter": 60}
NARROW = {"hidden_size": 8, "attractor_reads": [0, 1], "num_prelude_layers": 1, "sliding_window": 3}
from_backbone = AttractorForCausalLM.from_backbone


@pytest.fixture
def ids():
    return torch.randint(3, 40, (2, 10))


def assert_near(actual, expected, atol=1e-4):
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol)


@torch.no_grad()
def assert_starts_as(model, backbone, ids):
    assert_near(model(ids).logits, backbone(ids).logits)
    options = {"attention_mask": torch.ones_like(ids), "max_new_tokens": 5, "do_sample": False}
    assert torch.equal(model.generate(ids, **options), backbone.generate(ids, **options))


@torch.no_grad()
def assert_is_a_causal_model(model, ids, atol=1e-4):
    output = model(ids, use_cache=False, **CONVERGED)
    whole = output.logits
    assert output.solver_converged.all() and (whole - model(ids, solver_max_iter=0).logits).abs().max() > 30 * atol
    first = model(ids[:, :6], **CONVERGED)
    decoded = [model(part, cache=first.cache, **CONVERGED).logits for part in ids[:, 6:].split([1, 1, 2], dim=1)]
    assert_near(torch.cat([first.logits, *decoded], dim=1), whole, atol)
    mask = (torch.arange(10) >= torch.tensor([[3], [0]])).long()
    padded = model(ids, mask, (mask.cumsum(1) - 1).clamp_min(0), **CONVERGED).logits
    assert_near((padded[:1, 3:], padded[1]), (model(ids[:1, 3:], **CONVERGED).logits, whole[1]), atol)


@torch.no_grad()
def assert_loads_exactly(model, ids, folder):
    model.save_pretrained(folder)
    loaded = AttractorForCausalLM.from_pretrained(folder)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert loaded.num_parameters() == model.num_parameters()  # so what was tied is tied
    for each in (loaded, model):  # in a file's mapping, weights are aligned otherwise, and products round otherwise
        for weight in each.parameters():
            weight.data = weight.data.clone()
    assert torch.equal(loaded(ids).logits, model(ids).logits)


@pytest.mark.parametrize("family", ALL)
class TestEveryFamily:
    @pytest.mark.parametrize("settings", [{}, NARROW], ids=["default", "narrow"])
    def test_starts_as_the_backbone_and_then_is_a_causal_model(self, family, settings, ids, tmp_path):
        backbone = tiny_backbone(family)
        assert_starts_as(from_backbone(backbone, **settings), backbone, ids)
        model = working_graft(backbone, 0.15 if settings else 0.05, **settings)
        # Those two multiply where the backbone divides, and normalize twice.
        rounding = 1e-5 if family in ("granite", "nanochat") else 0
        assert_near(model(ids, solver_max_iter=0).logits, backbone(ids).logits, rounding)
        assert_is_a_causal_model(model, ids)
        assert_loads_exactly(model, ids, tmp_path)

    def test_every_way_to_generate_gives_the_uncached_tokens(self, family, ids):
        model, mask = working_graft(tiny_backbone(family), **CONVERGED), torch.ones_like(ids).triu()
        options = {"attention_mask": mask, "max_new_tokens": 4, "suppress_tokens": [2]}
        for beams in (1, 2):
            expected = model.generate(ids, use_cache=False, num_beams=beams, **options)
            for route in ({}, {"solver_block_size": 4}, {"cache_implementation": "static"})[: 4 - beams]:
                found = model.generate(ids, num_beams=beams, return_dict_in_generate=True, **options, **route)
                assert torch.equal(found.sequences, expected) and found.solver_converged.shape == (2, 4), route

    def test_the_chunked_loss_is_that_of_the_logits(self, family, ids):
        model = working_graft(tiny_backbone(family), solver_tol=0, solver_max_iter=2)
        assert_near(model(ids, labels=ids, skip_logits=True).loss, model(ids, labels=ids).loss, 1e-5)
        chunked, whole = (gradients(model, ids, labels=ids, skip_logits=skip) for skip in (True, False))
        torch.testing.assert_close(chunked, whole, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_a_real_model(name, tmp_path):
    try:
        backbone = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    except OSError:
        pytest.skip(f"needs to download {name}")
    ids = AutoTokenizer.from_pretrained(name)("The river runs down to the sea, and so " * 3, return_tensors="pt")
    ids = ids.input_ids[:, :20].view(2, 10)
    model = from_backbone(f"{name}@main", dtype="float32")
    assert (model.config.backbone_name, len(model.config.backbone_revision)) == (name, 40)
    assert model.config.backbone_license["license"] in ("apache-2.0", "mit")
    assert_starts_as(model, backbone, ids)
    model = working_graft(backbone, 0.01)
    # Pythia's logits are in the thousands, and its own cached and uncached ones differ by rounding.
    assert_is_a_causal_model(model, ids, 2e-2 if "pythia" in name else 1e-3)
    assert_loads_exactly(model, ids, tmp_path)


@pytest.mark.filterwarnings("error:.*standard cache")
def test_a_padded_batch_is_generated_without_iterations_when_the_added_layers_differ(ids):
    layer_types = ["sliding_attention", "full_attention"]
    model = working_graft(tiny_backbone("llama"), layer_types=layer_types, **NARROW)
    options = {"attention_mask": torch.ones_like(ids).triu(), "max_new_tokens": 3, "solver_max_iter": 0}
    assert torch.equal(model.generate(ids, **options), model.generate(ids, use_cache=False, **options))


def test_the_callers_model_is_left_as_it_was(ids):
    backbone = tiny_backbone("llama").train()
    backbone.model.layers[0].requires_grad_(False)
    before, shown = copy.deepcopy(backbone), repr(backbone)
    model = from_backbone(backbone, **NARROW)
    added = {name for name, weight in model.named_parameters() if weight not in set(backbone.parameters())}
    assert added == {name for name, _ in model.named_parameters() if "attractor" in name} and model.training
    assert [w.requires_grad for w in backbone.parameters()] == [w.requires_grad for w in before.parameters()]
    assert repr(backbone) == shown and backbone.training and torch.equal(backbone(ids).logits, before(ids).logits)


@pytest.mark.parametrize("settings", [{}, NARROW], ids=["default", "narrow"])
def test_on_a_frozen_half_precision_backbone_it_learns_in_float32_and_loads_so(settings, ids, tmp_path):
    backbone = tiny_backbone("llama").bfloat16().requires_grad_(False)
    model, losses, kept = from_backbone(backbone, **settings).train(), [], []
    optimizer = torch.optim.Adam([weight for weight in model.parameters() if weight.requires_grad], 0.02)
    model.model.backbone.register_forward_hook(lambda *given: kept.append(given[2].last_hidden_state.requires_grad))
    for _ in range(25):
        optimizer.zero_grad()
        (loss := model(ids, labels=ids, skip_logits=True).loss).backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.5 and not any(kept)
    assert torch.equal(model.eval()(ids, solver_max_iter=0).logits, backbone(ids).logits)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(AutoModelForCausalLM.from_pretrained(tmp_path).state_dict(), model.state_dict())
    assert {weight.dtype for weight in model.model.attractor.parameters()} == {torch.float32}


def test_the_implicit_gradient_reaches_the_backbone_exactly(ids):
    exact = {"solver_tol": 1e-12, "adjoint_tol": 1e-12, "solver_max_iter": 200, "solver": "picard"}
    model = working_graft(tiny_backbone("gpt2").double(), gradient="implicit", **exact)
    implicit = gradients(model, ids, labels=ids)
    model.config.gradient = "unrolled"
    unrolled = gradients(model, ids, labels=ids)
    assert relative_error(*({n: each[n] for n in each if "bias" not in n} for each in (implicit, unrolled))) < 1e-8


def test_the_cache_is_the_backbones_with_a_slot_for_each_added_layer(ids):
    backbone = tiny_backbone("gemma2")
    model, theirs = working_graft(backbone, num_attractor_layers=2), backbone(ids).cache
    kinds = [type(layer).__name__ for layer in model(ids).cache.layers]
    assert kinds == [*(type(layer).__name__ for layer in theirs.layers), "DynamicLayer", "DynamicLayer"]
    lazy = model(ids[:, :9], cache=DynamicCache(), **CONVERGED).cache
    assert_near(model(ids[:, 9:], cache=lazy, **CONVERGED).logits, model(ids, **CONVERGED).logits[:, 9:])
    with pytest.raises(ValueError, match="skipped the attractor"):
        model(ids[:, :1], cache=model(ids, solver_max_iter=0).cache)


def test_packed_rows_embeddings_and_the_optional_outputs(ids):
    model = working_graft(tiny_backbone("llama"), solver_tol=0, solver_max_iter=3)
    model.set_attn_implementation("eager")
    output = model(ids, output_hidden_states=True, output_attentions=True)
    assert (len(output.hidden_states), len(output.attentions)) == (4, 3)
    assert_near(model.lm_head(output.hidden_states[-1]), output.logits)
    assert_near(model(inputs_embeds=model.get_input_embeddings()(ids)).logits, output.logits)
    packed = model(ids.view(1, 20), position_ids=torch.arange(20)[None] % 10, use_cache=False)
    assert_near(packed.logits.view_as(output.logits), output.logits)
    with pytest.raises(ValueError, match="past the model's context"):
        model(F.pad(ids, (0, 60)))


def test_pipelines_and_peft_take_it(tokenizer, tmp_path):
    model = working_graft(tiny_backbone("gpt2", vocab_size=len(tokenizer)))
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    prompt, options = tokenizer("The for", return_tensors="pt"), {"max_new_tokens": 4, "do_sample": False}
    (found,) = pipeline("text-generation", str(tmp_path))("The for", solver_max_iter=2, return_tensors=True, **options)
    assert found["generated_token_ids"] == model.generate(**prompt, solver_max_iter=2, **options)[0].tolist()
    assert torch.allclose(AutoModel.from_pretrained(tmp_path)(**prompt)[0], model.model(**prompt)[0], atol=1e-5)
    adapted = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True))
    slopes = gradients(adapted, **prompt, labels=prompt.input_ids)
    reached = {name.split(".")[3] for name, slope in slopes.items() if slope.any()}
    assert reached == {"backbone", "attractor"} and adapted.generate(**prompt, **options).shape[1] > 4


@pytest.mark.parametrize("lora", [{}, {"target_modules": ["q_proj", "v_proj"], "modules_to_save": ["attractor"]}])
@pytest.mark.filterwarnings("error:The attractor starts at zero")
def test_an_adapter_fits_the_next_model_from_the_same_backbone(lora, ids, tmp_path):
    backbone = tiny_backbone("llama")
    adapted = get_peft_model(from_backbone(backbone), LoraConfig(task_type="CAUSAL_LM", **lora)).train()
    optimizer = torch.optim.AdamW([weight for weight in adapted.parameters() if weight.requires_grad], 1e-2)
    for _ in range(3):
        adapted(ids, labels=ids).loss.backward()
        optimizer.step()
    adapted.eval().save_pretrained(tmp_path)
    expected = adapted(ids).logits
    assert not torch.allclose(expected, adapted(ids, solver_max_iter=0).logits, atol=1e-3)
    for seed in (0, 1):
        found = PeftModel.from_pretrained(from_backbone(backbone, seed=seed), tmp_path)(ids).logits
        assert torch.equal(found, expected) == (seed == 0 or bool(lora))


@pytest.mark.parametrize("settings", [{}, {"attractor_reads": 1}])
def test_an_attractor_that_cannot_learn_is_warned_of(settings, ids):
    model = from_backbone(tiny_backbone("llama"), **settings)
    adapted = get_peft_model(model, LoraConfig(target_modules=["q_proj", "v_proj"])).train()
    with pytest.warns(UserWarning, match="cannot learn"):
        slopes = gradients(adapted, ids, labels=ids)
    assert not any(slope.any() for name, slope in slopes.items() if "attractor" in name)


def test_trainer_takes_the_whole_batchs_step_with_checkpointing(ids, tmp_path):
    model = working_graft(tiny_backbone("llama"), solver_tol=0, solver_max_iter=3).train()
    expected = {
        name: weight - slope
        for (name, slope), weight in zip(gradients(model, ids, labels=ids).items(), model.parameters(), strict=True)
    }
    model.zero_grad()
    model.activation_checkpointing_enable()
    step = {"max_steps": 1, "optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0, "save_strategy": "no"}
    batch = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2}
    with own_accelerator_state():
        arguments = TrainingArguments(tmp_path, use_cpu=True, disable_tqdm=True, **step, **batch)
        Trainer(model, arguments, train_dataset=[{"input_ids": row, "labels": row} for row in ids]).train()
    torch.testing.assert_close(dict(model.named_parameters()), expected)


@pytest.mark.parametrize("family", ["mixtral", "our transformer"])
def test_a_saved_folder_loads_where_our_package_is_absent(family, ids, tmp_path):
    model = working_graft(tiny_backbone(family), **NARROW)
    model.save_pretrained(tmp_path / "model")
    script = f"""{WITHOUT_OUR_PACKAGES}
import torch, transformers
model = transformers.AutoModelForCausalLM.from_pretrained("model", trust_remote_code=True)
print(model(torch.tensor({ids.tolist()})).logits.tolist())
"""
    assert_near(torch.tensor(json.loads(python("-c", script, cwd=tmp_path))), model(ids).logits, 1e-5)


REMOTE_CODE = """
import pathlib, transformers
pathlib.Path("ran").touch()

class OwnConfig(transformers.LlamaConfig):
    model_type = "own"

class OwnForCausalLM(transformers.LlamaForCausalLM):
    config: OwnConfig
"""
USE_REMOTE_CODE = """
import os, pytest, torch
from modeling_attractor import AttractorForCausalLM as Ours
if not os.path.exists("graft"):
    with pytest.raises(ValueError, match="trust_remote_code"):
        Ours.from_backbone("own")
    assert not os.path.exists("ran")
    model = Ours.from_backbone("own", trust_remote_code=True)
    model.save_pretrained("graft")
    os.remove("ran")
else:
    with pytest.raises(ValueError, match="trust_remote_code"):
        Ours.from_pretrained("graft")
    assert not os.path.exists("ran")
    model = Ours.from_pretrained("graft", trust_remote_code=True)
print(model(torch.tensor([[3, 4]])).logits.sum().round(decimals=3).item())
"""


def test_a_backbones_own_code_runs_only_when_it_is_trusted(tmp_path):
    tiny_backbone("llama").save_pretrained(tmp_path / "own")
    (tmp_path / "own/own.py").write_text(REMOTE_CODE)
    classes = {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnForCausalLM"}
    fields = json.loads((tmp_path / "own/config.json").read_text()) | {"model_type": "own", "auto_map": classes}
    (tmp_path / "own/config.json").write_text(json.dumps(fields))
    assert python("-c", USE_REMOTE_CODE, cwd=tmp_path) == python("-c", USE_REMOTE_CODE, cwd=tmp_path)


def with_shifted_logits():
    backbone = tiny_backbone("llama")
    backbone.register_forward_hook(lambda _module, _given, output: setattr(output, "logits", output.logits + 1))
    return backbone


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda: tiny_backbone("bert", intermediate_size=8), {}, "is an encoder"),
        (lambda: T5(T5Config(vocab_size=8, d_model=8, d_ff=8, num_layers=1)), {}, "is an encoder-decoder"),
        (lambda: tiny_backbone("llama", is_causal=False), {}, "later tokens change earlier ones"),
        (with_shifted_logits, {}, "does more to its logits"),
        (lambda: tiny_backbone("llama").model, {}, "no output layer"),
        (lambda: working_graft(tiny_backbone("llama")), {}, "has an attractor already"),
        (lambda: torch.nn.Linear(2, 2), {}, "not a Linear"),
        (lambda: tiny_backbone("llama"), {"solver_toll": 1}, "Did you mean 'solver_tol'"),
        (lambda: tiny_backbone("llama"), {"dtype": "float16"}, "loaded already"),
        (lambda: tiny_backbone("llama"), {"attractor_reads": [3]}, "from 0 to 2"),
        (lambda: tiny_backbone("llama"), {"hidden_size": 8, "attractor_output_scale": 0}, "nothing would learn"),
    ],
)
def test_what_cannot_be_run_exactly_is_refused(make, settings, message):
    with pytest.raises(ValueError, match=message) as refusal:
        from_backbone(make(), **settings)
    assert "\n" not in str(refusal.value)


def test_from_pretrained_names_from_backbone_for_a_foreign_model(tmp_path):
    tiny_backbone("llama").save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="holds a llama model.*from_backbone"):
        AttractorForCausalLM.from_pretrained(tmp_path)
    with pytest.raises(FileNotFoundError, match="Found no model"):
        from_backbone(tmp_path / "absent")
