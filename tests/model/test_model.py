import json

import pytest
import torch
from torch.nn import functional as F
from transformers import AutoModel, AutoModelForCausalLM

from forks import python
from helpers import WITHOUT_OUR_PACKAGES, gradients, random_model, relative_error
from modeling_attractor import AttractorConfig, AttractorForCausalLM, AttractorModel
from modeling_attractor import losses as loss_module


@pytest.mark.parametrize(
    ("preset", "parameters"),
    [("60m", 60_305_280), ("140m", 134_237_184), ("370m", 376_226_560), ("770m", 769_493_760)],
)
def test_presets_have_the_papers_sizes(preset, parameters):
    with torch.device("meta"):
        assert AttractorForCausalLM(AttractorConfig.from_preset(preset)).num_parameters() == parameters


def test_a_fresh_model_is_initialized_as_the_authors_do():
    config = AttractorConfig(vocab_size=512, hidden_size=128, num_backbone_layers=1, gate_init=0.3, gate_max=0.9)
    model, std = AttractorForCausalLM(config).requires_grad_(False), (2 / (5 * 128)) ** 0.5
    backbone, refiner = model.model.layers[0], model.model.attractor.layers[0]
    for weight in (model.lm_head.weight, backbone.self_attn.q_proj.weight, refiner.mlp.up_proj.weight):
        torch.testing.assert_close(weight.T @ weight, torch.eye(128) * std**2 * len(weight), rtol=0, atol=1e-4)
    assert not backbone.self_attn.o_proj.weight.any() and not backbone.mlp.down_proj.weight.any()
    assert refiner.mlp.down_proj.weight.std() == pytest.approx(std, rel=0.02)
    torch.testing.assert_close(0.9 * refiner.mlp_gate.sigmoid(), torch.full((128,), 0.3))
    assert model.lm_head.weight is model.model.embed_tokens.weight


def test_eager_and_sdpa_attention_agree(model, tokens):
    budget = {"solver_tol": 0, "solver_max_iter": 4}
    expected = model(tokens, **budget).logits
    with pytest.raises(ValueError, match="eager"):
        model(tokens, output_attentions=True)
    model.set_attn_implementation("eager")
    output = model(tokens, output_attentions=True, **budget)
    torch.testing.assert_close(output.logits, expected, rtol=0, atol=1e-4)
    assert [tuple(weights.shape) for weights in output.attentions] == [(3, 2, 24, 24)] * 3
    assert not output.attentions[-1].triu(1).any()


def test_embeddings_can_stand_in_for_token_ids(model, tokens):
    assert torch.equal(model(inputs_embeds=model.get_input_embeddings()(tokens)).logits, model(tokens).logits)


def test_logits_to_keep_trims_the_logits_and_not_the_loss(model, tokens):
    whole = model(tokens, labels=tokens)
    for keep, expected in ((2, whole.logits[:, -2:]), (torch.tensor([1, 5]), whole.logits[:, [1, 5]])):
        trimmed = model(tokens, labels=tokens, logits_to_keep=keep)
        torch.testing.assert_close(trimmed.logits, expected)
        torch.testing.assert_close(trimmed.loss, whole.loss)


def test_hidden_states_run_from_the_embeddings_through_the_proposal_to_the_equilibrium(model, tokens):
    output = model(tokens, output_hidden_states=True)
    embeddings, proposal, last = output.hidden_states
    assert torch.equal(embeddings, model.model.embed_tokens(tokens))
    assert torch.equal(model.lm_head(model.model.norm(proposal)), model(tokens, solver_max_iter=0).logits)
    assert torch.equal(model.lm_head(last), output.logits)


def test_each_traced_iterate_is_what_that_cap_gives(model, tokens):
    traced = model(tokens, output_solver_trace=True)
    for cap in (0, 1, 3, len(traced.solver_iterates) - 1):
        capped = model(tokens, solver_max_iter=cap)
        torch.testing.assert_close(model.lm_head(model.model.norm(traced.solver_iterates[cap])), capped.logits)
        if cap:
            torch.testing.assert_close(traced.solver_iterate_residuals[cap - 1], capped.solver_residual)
    start, end = traced.solver_iterates[0], traced.solver_iterates[-1]
    torch.testing.assert_close(traced.solver_distance, (end - start).norm(dim=-1) / end.norm(dim=-1))


def test_reaching_the_cap_is_reported(model, tokens):
    output = model(tokens, solver_max_iter=2, solver_tol=1e-6)
    assert (output.solver_iterations == 2).all() and (output.solver_residual > 1e-6).all()
    assert not output.solver_converged.any()


@pytest.mark.parametrize("autocast", [True, False])
def test_in_bfloat16_the_solver_stops_at_its_floor(model, tokens, autocast):
    exact = model(tokens, solver_tol=1e-5).logits
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        output = (model if autocast else model.bfloat16())(tokens, solver_tol=1e-5, solver_max_iter=64)
    assert output.solver_iterations.max() <= 24
    assert output.solver_converged.all() and output.solver_at_floor.float().mean() > 0.8
    assert (output.logits.float() - exact).abs().mean() < 0.03


def test_without_attractor_layers_it_is_a_plain_transformer():
    output = random_model(num_attractor_layers=0)(torch.randint(40, (2, 5)), output_hidden_states=True)
    assert output.solver_iterations.shape == (2, 5) and not output.solver_iterations.any()
    assert output.solver_converged.all() and len(output.hidden_states) == 2


def test_the_loss_is_next_token_cross_entropy_over_num_items(model, tokens):
    labels = tokens.masked_fill(torch.rand(tokens.shape) < 0.3, -100)
    output = model(tokens, labels=labels)
    total = F.cross_entropy(output.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten(), reduction="sum")
    torch.testing.assert_close(output.loss, total / (labels[:, 1:] != -100).sum())
    torch.testing.assert_close(model(tokens, labels=labels, num_items_in_batch=torch.tensor(200)).loss, total / 200)
    assert torch.equal(model(tokens, labels=labels, return_dict=False)[1], output.logits)


@pytest.mark.parametrize("autocast", [False, True])
def test_the_chunked_loss_has_the_value_and_gradient_of_the_whole_one(model, tokens, autocast, monkeypatch):
    monkeypatch.setattr(loss_module, "_MIN_CHUNK_ROWS", 7)
    monkeypatch.setattr(loss_module, "_CHUNK_LOGITS", {"cpu": 1})
    batch = {"input_ids": tokens, "labels": tokens.masked_fill(torch.rand(tokens.shape) < 0.3, -100)}
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        chunked = model(**batch, skip_logits=True)
        assert chunked.logits is None
        torch.testing.assert_close(chunked.loss, model(**batch).loss)
        error = relative_error(gradients(model, **batch, skip_logits=True), gradients(model, **batch))
    assert error < (4 * torch.finfo(torch.bfloat16).eps if autocast else 1e-5)


def test_resizing_the_vocabulary_keeps_the_tie_and_the_old_logits(model, tokens, tmp_path):
    before = model(tokens).logits
    model.resize_token_embeddings(400, mean_resizing=False)
    model.save_pretrained(tmp_path)
    model = AttractorForCausalLM.from_pretrained(tmp_path)
    assert model.lm_head.weight is model.model.embed_tokens.weight
    output = model(tokens, labels=torch.full_like(tokens, 399))
    torch.testing.assert_close(output.logits[..., :384], before)
    assert output.loss.isfinite()


@pytest.mark.parametrize("variant", [{}, {"injection": "concat", "tie_word_embeddings": False}], ids=str)
def test_saving_and_loading_is_bit_exact(tmp_path, variant):
    model, ids = random_model(**variant), torch.randint(40, (2, 9))
    model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert type(loaded) is AttractorForCausalLM
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded(ids).logits, model(ids).logits)
    base = AutoModel.from_pretrained(tmp_path)
    assert type(base) is AttractorModel
    assert torch.equal(base(ids).last_hidden_state, model.model(ids).last_hidden_state)


def test_a_saved_folder_carries_code_that_loads_it_bit_exactly(tmp_path):
    model, ids = random_model(), torch.randint(40, (2, 9))
    model.save_pretrained(tmp_path / "model")
    slopes = gradients(model, ids, labels=ids)
    torch.save(
        {"weights": model.state_dict(), "ids": ids, "logits": model(ids).logits, "slopes": slopes},
        tmp_path / "expected.pt",
    )
    script = """
import torch, transformers
from transformers import AutoModel, AutoModelForCausalLM
model, expected = AutoModelForCausalLM.from_pretrained("model", trust_remote_code=True), torch.load("expected.pt")
assert type(model).__module__.startswith("transformers_modules")
torch.testing.assert_close(model.state_dict(), expected["weights"], rtol=0, atol=0)
assert torch.equal(model(expected["ids"]).logits, expected["logits"])
model(expected["ids"], labels=expected["ids"]).loss.backward()
torch.testing.assert_close({name: weight.grad for name, weight in model.named_parameters()}, expected["slopes"])
base = AutoModel.from_pretrained("model", trust_remote_code=True)
for task in ("Sequence", "Token"):
    head = getattr(transformers, f"AutoModelFor{task}Classification").from_pretrained("model", trust_remote_code=True)
    assert head(expected["ids"][:1]).logits.shape[-1] == 2
import peft
peft.get_peft_model(head, peft.LoraConfig())
assert torch.equal(model.lm_head(base(expected["ids"]).last_hidden_state), expected["logits"])
"""
    python("-c", WITHOUT_OUR_PACKAGES + script, cwd=tmp_path)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"solver_max_iter": -1}, "solver_max_iter must be a whole number, 0 or more"),
        ({"solver": "newton"}, "Unknown solver 'newton'"),
        ({"solver_tol": -1e-3}, "solver_tol must be"),
        ({"solver_tol": float("nan")}, "solver_tol must be"),
    ],
)
def test_a_bad_solver_setting_is_refused_by_every_route(model, tokens, trained_folder, setting, message):
    for route in (
        lambda: AttractorConfig(**setting),
        lambda: AttractorForCausalLM.from_pretrained(trained_folder, **setting),
        lambda: model(tokens, **setting),
        lambda: model.generate(tokens, max_new_tokens=1, **setting),
    ):
        with pytest.raises(ValueError, match=message):
            route()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gradient": "exact"}, "Unknown gradient"),
        ({"injection": "mul"}, "Unknown injection"),
        ({"hidden_size": 30, "num_attention_heads": 2}, "multiple of twice"),
        ({"gate_init": 0.6, "gate_max": 0.5}, "must not exceed gate_max"),
        ({"injection": "none", "solver_init": "zero"}, "only by solver_init"),
        ({"hiden_size": 8}, "Did you mean 'hidden_size'"),
    ],
)
def test_an_impossible_configuration_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        AttractorConfig.from_preset("tiny", **fields)


def test_a_misspelt_or_misplaced_solver_argument_is_not_ignored(model, tokens):
    with pytest.raises(TypeError, match="Did you mean 'solver_max_iter'"):
        model(tokens, solver_max_iters=1)
    with pytest.raises(TypeError, match="config.anderson_window"):
        model(tokens, anderson_window=2)
    with pytest.raises(ValueError, match="Did you mean 'solver_tol'"):
        AttractorConfig(solver_toll=1e-3)


def test_empty_and_overlong_inputs_are_refused(model):
    empty = torch.zeros(1, 0, dtype=torch.long)
    for call in (lambda: model(empty), lambda: model.generate(empty, max_new_tokens=2)):
        with pytest.raises(ValueError, match="empty"):
            call()
    assert model(torch.ones(1, 96, dtype=torch.long)).logits.shape[1] == 96
    with pytest.raises(ValueError, match="97 tokens, past the model's context of 96"):
        model(torch.ones(1, 97, dtype=torch.long))


def test_a_model_from_a_newer_format_is_refused(tmp_path):
    random_model().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    assert config["format_version"] == 1
    (tmp_path / "config.json").write_text(json.dumps(config | {"format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        AttractorForCausalLM.from_pretrained(tmp_path)
