import json
import math
from unittest.mock import patch

import pytest
import torch
from torch.nn import functional as F
from transformers import AutoModelForCausalLM

from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.plan import plan
from attractor_training.recipes.storing import resolved_fields
from forks import python
from helpers import SMALL_BASELINE_RUN, WITHOUT_OUR_PACKAGES, flags, gradients, random_baseline, relative_error
from modeling_attractor import BaselineConfig, BaselineForCausalLM
from modeling_attractor.modeling_baseline import noise_by_position

both = pytest.mark.parametrize("name", ["transformer", "parcae"])


def norm(hidden, weight=1, eps=1e-5):
    return hidden / (hidden.square().mean(-1, keepdim=True) + eps).sqrt() * weight


def layer_by_the_book(layer, hidden, ids):
    """For one row, (length, 16), with two heads."""
    attention, normed = layer.self_attn, norm(hidden, layer.input_layernorm.weight)
    q, k, v = (p(normed).view(-1, 2, 8) for p in (attention.q_proj, attention.k_proj, attention.v_proj))
    if layer.value_embed is not None:
        gate = 2 * torch.sigmoid(normed[:, :32] @ layer.value_gate.weight.T)
        v = v + gate[..., None] * layer.value_embed.weight[ids].view(-1, 2, 8)
    turn = torch.exp(1j * torch.arange(len(ids))[:, None, None] * 50_000 ** -(torch.arange(4).double() / 4))
    q, k = (torch.complex(part[..., :4], part[..., 4:]) * turn for part in (q, k))
    q, k = (norm(torch.cat([part.real, part.imag], -1), eps=2**-23) for part in (q, k))
    scores = torch.einsum("qhd,khd->hqk", q, k) / 8**0.5 + torch.full((len(ids),) * 2, -math.inf).triu(1)
    hidden = hidden + attention.o_proj(torch.einsum("hqk,khd->qhd", scores.softmax(-1), v).flatten(1))
    inner = layer.mlp.up_proj(norm(hidden, layer.post_attention_layernorm.weight))
    return hidden + layer.mlp.down_proj(inner.relu().square() / 2)


def logits_by_the_book(model, ids, start=None, loops=8):
    body, (first, middle, last) = model.model, model.model.layers
    hidden = layer_by_the_book(first, body.embed_tokens(ids), ids)
    if start is None:
        hidden = layer_by_the_book(middle, hidden, ids)
    else:
        e, dt = norm(hidden, body.injection.norm.weight), F.softplus(body.injection.dt_bias)
        hidden = start
        for left in range(loops, 0, -1):
            hidden = hidden.detach() if left == 4 else hidden
            hidden = torch.exp(-dt * body.injection.A_log.exp()) * hidden + dt * (e @ body.injection.B.T)
            hidden = layer_by_the_book(middle, hidden, ids)
        hidden = hidden @ body.readout.weight.T
    return norm(layer_by_the_book(last, hidden, ids), body.norm.weight) @ body.embed_tokens.weight.T


@both
def test_the_logits_follow_the_equations(name):
    model, ids = random_baseline(name).double(), torch.randint(40, (9,))
    start = noise_by_position(128, 16, torch.device("cpu"))[:9] * model.config.init_std
    expected = logits_by_the_book(model, ids, start.double() if name == "parcae" else None)
    torch.testing.assert_close(model(ids[None]).logits[0], expected)


@pytest.mark.parametrize("checkpointing", [False, True])
def test_each_row_trains_at_its_own_depth_through_its_last_four_loops(checkpointing):
    model, ids = random_baseline("parcae").double().train(), torch.randint(40, (3, 9))
    if checkpointing:
        model.activation_checkpointing_enable()
    loops, noise = torch.tensor([2.0, 9.0, 5.0]), torch.randn(3, 9, 16).double()
    with patch("torch.poisson", return_value=loops), patch("torch.randn_like", return_value=noise):
        found = gradients(model, ids, labels=ids)
    model.zero_grad()
    for row, start, count in zip(ids, noise * model.config.init_std, loops, strict=True):
        (F.cross_entropy(logits_by_the_book(model, row, start, int(count))[:-1], row[1:]) / 3).backward()
    assert relative_error(found, {name: weight.grad for name, weight in model.named_parameters()}) < 1e-9


def test_training_depths_are_poisson_with_mean_eight():
    loops = random_baseline("parcae").train()(torch.zeros(4000, 1, dtype=torch.long)).loops.float()
    assert (loops.mean().item(), loops.var().item()) == pytest.approx((8, 8), rel=0.08) and loops.min() >= 1


def test_every_weight_gets_a_gradient_under_autocast():
    model, ids = random_baseline("parcae").train(), torch.randint(40, (8, 9))
    with torch.autocast("cpu", torch.bfloat16):
        loss = model(ids, labels=ids).loss
    assert all(grad.any() for grad in torch.autograd.grad(loss, list(model.parameters())))


def test_parcae_starts_from_the_published_injection():
    injection = BaselineForCausalLM(BaselineConfig.from_preset("parcae-tiny")).model.injection
    torch.testing.assert_close(injection(torch.ones(96))[0], torch.full((96,), 0.2**0.5))
    assert torch.equal(injection.B, torch.eye(96))


def test_the_sizes_are_the_papers():
    def parameters(name):
        return plan(load_recipe(name))["parameters"]

    assert parameters("parcae-140m") == 144_323_136
    for size, count in {"140m": 140e6, "370m": 370e6, "770m": 770e6, "1.3b": 1.3e9}.items():
        assert parameters(f"transformer-{size}") == pytest.approx(count, rel=0.05)
    for name in ("deq-60m", "deq-tied-60m"):
        assert parameters(name) == pytest.approx(60.3e6, rel=0.01)
    for name in ("deq-tiny", "deq-tied-tiny", "parcae-tiny", "transformer-tiny", "transformer-tuned", "tiny"):
        assert parameters(name) == pytest.approx(parameters("paper-tiny"), rel=0.02)
    config = BaselineConfig.from_preset("transformer-140m")
    assert [index for index in range(6) if config.has_value_embedding(index)] == [1, 3, 5]


@pytest.mark.parametrize("size", ["tiny", "140m", "370m", "770m"])
def test_a_baseline_has_the_attractor_models_data_and_optimizer(size):
    ours = resolved_fields(load_recipe("paper-tiny" if size == "tiny" else size))
    ours |= {"learning_rate": 6e-3, "muon_learning_rate": 8e-3} if size == "770m" else {}  # the appendix's footnote
    free = {"preset", "hidden_size", "intermediate_size", "num_attention_heads"}
    free |= {"per_device_train_batch_size", "activation_checkpointing"}
    for name in ("transformer", "parcae"):
        theirs = resolved_fields(load_recipe(f"{name}-{size}"))
        assert [field for field in theirs.keys() & ours.keys() - free if theirs[field] != ours[field]] == []


@both
@pytest.mark.parametrize("cache", [{}, {"cache_implementation": "static", "disable_compile": True}])
def test_cached_generation_from_a_padded_batch_matches_a_full_pass(name, cache):
    model, ids = random_baseline(name).double(), torch.randint(1, 40, (2, 6))
    mask = torch.tensor([[1] * 6, [0, 0, 1, 1, 1, 1]])
    options = {"max_new_tokens": 5, "output_logits": True, "return_dict_in_generate": True, "pad_token_id": 0}
    output = model.generate(ids * mask, attention_mask=mask, **options, **cache)
    for row, skipped in enumerate((0, 2)):
        full = model(output.sequences[row : row + 1, skipped:-1], use_cache=False).logits[0, -5:]
        torch.testing.assert_close(torch.stack(output.logits)[:, row], full.float())


def test_settings_that_cannot_apply_are_refused(attractor):
    model, ids = random_baseline("transformer"), torch.tensor([[1]])
    with pytest.raises(TypeError, match="not an argument of a baseline"):
        model(ids, solver_max_iter=1)
    with pytest.raises(ValueError, match="Pass input_ids"):
        model(inputs_embeds=torch.zeros(1, 1, 16))
    for flag, message in [
        ("train_solver_tol", "for a baseline"),
        ("gate_init", "for a baseline"),
        ("num_loops", "no loop"),
    ]:
        result = attractor("train", "transformer-tiny", f"--{flag}", 1, "--dry_run")
        assert result.status == 1 and message in result.err


@pytest.mark.parametrize(
    ("recipe", "card"),
    [("transformer-tiny", "A plain Transformer"), ("parcae-tiny", "Parcae"), ("deq-tiny", "deep equi")],
)
def test_a_baseline_trains_generates_and_is_scored_by_the_same_commands(attractor, corpus_file, tmp_path, recipe, card):
    run = tmp_path / "run"
    options = SMALL_BASELINE_RUN | {"max_steps": 30, "save_steps": 30}
    options |= {"solver_max_iter": 4} if "deq" in recipe else {"value_embeddings": True}
    assert attractor("train", recipe, "--data", corpus_file, "--output_dir", run, *flags(options)).status == 0
    assert card in (text := (run / "README.md").read_text()) and "A baseline from" in text
    assert attractor("generate", run, "Story", "--max_new_tokens", 4).out.startswith("Story")
    scores = json.loads(attractor("eval", "perplexity", run, "--data", corpus_file, "--json").out)
    assert scores["loss"] < math.log(300) - 1
    assert attractor("generate", run, "Story", "--solver_tol", 1).status == ("deq" not in recipe)


def test_a_saved_baseline_loads_without_this_package(tmp_path):
    model, ids = random_baseline("parcae"), torch.tensor([[1, 2, 3]])
    model.save_pretrained(tmp_path / "model")
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "model", num_loops=2)(ids).loops.tolist() == [2]
    script = f"""{WITHOUT_OUR_PACKAGES}
import torch
from transformers import AutoModelForCausalLM
model = AutoModelForCausalLM.from_pretrained(sys.argv[1], trust_remote_code=True)
print(model(torch.tensor([[1, 2, 3]])).logits.tolist())"""
    printed = python("-c", script, tmp_path / "model")
    torch.testing.assert_close(torch.tensor(json.loads(printed)), model(ids).logits)
