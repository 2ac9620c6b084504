"""`generate(assistant_early_exit=...)`. The trained model has one backbone layer, and two in each pass."""

import pytest
import torch
from torch.nn import functional as F

from helpers import random_model

CONVERGED = {"solver_tol": 1e-9, "solver_max_iter": 200, "eos_token_id": None}


def lengths_seen_by(module):
    lengths = []
    module.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[1]))
    return lengths


@pytest.mark.parametrize(
    ("exit_layer", "options"),
    [(1, {"assistant_confidence_threshold": 0.0}), (1, {"repetition_penalty": 1.5}), (3, {"solver_block_size": 2})],
    ids=str,
)
def test_greedy_tokens_and_logits_stay_the_same(model, tokens, exit_layer, options):
    mask = (torch.arange(24) >= 3).long()[None]
    shared = {"attention_mask": mask, "max_new_tokens": 8, "return_dict_in_generate": True, "output_logits": True}
    expected = model.double().generate(tokens[:1], **shared, **CONVERGED, **options)
    actual = model.generate(tokens[:1], assistant_early_exit=exit_layer, **shared, **CONVERGED, **options)
    assert torch.equal(actual.sequences, expected.sequences)
    torch.testing.assert_close(actual.logits, expected.logits, rtol=0, atol=1e-5)
    assert actual.solver_converged.shape == (1, 8) and actual.solver_converged.all()
    assert [layer.keys.shape[2] for layer in actual.cache.layers] == [24 + 7] * 3


@pytest.mark.parametrize("exit_layer", [1, 2])
def test_with_a_window_and_drafts_that_are_taken_back(exit_layer):
    model, ids = random_model(sliding_window=4, gate_init=0.5).double(), torch.randint(3, 40, (1, 7))
    shared = {"max_new_tokens": 30, "repetition_penalty": 3.0, **CONVERGED}
    expected, backbone = model.generate(ids, **shared), lengths_seen_by(model.model.layers[0])
    actual = model.generate(ids, assistant_early_exit=exit_layer, assistant_confidence_threshold=0.0, **shared)
    assert torch.equal(actual, expected) and (exit_layer == 2 or len(backbone) > 30)


def test_the_backbone_sees_a_token_once_and_tokens_share_a_solve():
    model = random_model(gate_init=1e-4)  # so that the proposal is always right
    backbone, solves = lengths_seen_by(model.model.layers[0]), lengths_seen_by(model.model.attractor)
    drafting = {"assistant_early_exit": 1, "num_assistant_tokens": 3, "assistant_confidence_threshold": 0.0}
    model.generate(torch.randint(3, 40, (1, 5)), max_new_tokens=9, eos_token_id=None, **drafting)
    assert backbone == [5] + [1] * 8 and [length for length in solves if length > 1] == [5, 4, 4]


def test_a_close_call_is_solved_at_once(model, tokens):
    solves = lengths_seen_by(model.model.attractor)
    model.generate(tokens[:1], max_new_tokens=6, assistant_early_exit=1, assistant_confidence_threshold=1.0)
    assert set(solves[1:]) == {1}


@pytest.mark.parametrize(("asked", "drafts"), [({}, True), ({"assistant_confidence_threshold": 0.4}, False)])
def test_a_lead_of_three_tenths_is_enough_unless_more_is_asked(asked, drafts):
    model = random_model()
    solves, scores = lengths_seen_by(model.model.attractor), F.pad(torch.tensor([[1.0, 0.7]]), (3, 35)).log()
    fixed = {"logits_processor": [lambda *_: scores], "max_new_tokens": 5, "assistant_early_exit": 1}
    model.generate(torch.tensor([[3]]), **fixed, **asked)
    assert (max(solves) > 1) == drafts


def test_hidden_states_are_those_of_plain_decoding(model, tokens):
    shared = {"max_new_tokens": 5, "return_dict_in_generate": True, "output_hidden_states": True, **CONVERGED}
    expected = model.double().generate(tokens[:1], **shared).hidden_states
    actual = model.generate(tokens[:1], assistant_early_exit=1, **shared).hidden_states
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5)


@torch.no_grad()
def test_samples_follow_the_solved_model_and_not_the_draft():
    model, ids = random_model(vocab_size=3, solver_max_iter=1, gate_init=0.5), torch.tensor([[1, 2]])
    model.model.attractor.layers[0].mlp.down_proj.weight.mul_(40)
    model.model.norm.weight.mul_(4)

    def second_token(**solver):
        pairs = torch.cat([ids.expand(3, -1), torch.arange(3)[:, None]], dim=1)
        return model(ids).logits[0, -1].softmax(-1) @ model(pairs, **solver).logits[:, -1].softmax(-1)

    sampling = {"do_sample": True, "max_new_tokens": 3, "eos_token_id": None, "assistant_early_exit": 1}
    drawn = torch.stack([model.generate(ids, **sampling)[0, 3] for _ in range(150)]).bincount(minlength=3) / 150
    # 0.12 is three standard errors.
    assert (drawn - second_token()).abs().max() < 0.12 and (drawn - second_token(solver_max_iter=0)).abs().max() > 0.24


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"assistant_early_exit": 2}, "Use 1 to draft from the proposal, 3 to draft from one iteration"),
        ({"assistant_early_exit": -1}, "Use 1 to draft"),
        ({"assistant_early_exit": 1, "cache_implementation": "static"}, "static cache"),
    ],
)
def test_refusals(model, tokens, options, advice):
    with pytest.raises(ValueError, match=advice):
        model.generate(tokens[:1], max_new_tokens=3, **options)
