"""The converted reference checkpoint against what the authors' code computes for it."""

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoTokenizer

from attractor_hub.authors_format import translate_weights
from attractor_hub.convert import convert
from helpers import SHARED, gradients, needs_shared, relative_error
from modeling_attractor import AttractorForCausalLM

pytestmark = needs_shared
REFERENCE = SHARED / "reference"


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    return convert(REFERENCE / "tiny", tmp_path_factory.mktemp("reference") / "model", REFERENCE / "tokenizer")


@pytest.fixture(scope="module")
def expected():
    return load_file(REFERENCE / "expected.safetensors")


@pytest.mark.parametrize(
    ("key", "budget", "tolerance"),
    [
        ("logits_iter0", {"solver_max_iter": 0}, 1e-4),
        ("logits_iter1", {"solver_max_iter": 1}, 1e-4),
        ("logits_equilibrium", {"solver_tol": 1e-6}, 1e-3),
        ("logits_equilibrium", {"solver_tol": 1e-6, "solver": "picard", "solver_max_iter": 2000}, 1e-3),
    ],
)
def test_logits_match(converted, expected, key, budget, tolerance):
    logits = AttractorForCausalLM.from_pretrained(converted)(expected["input_ids"], **budget).logits
    torch.testing.assert_close(logits, expected[key], rtol=0, atol=tolerance)


def test_cached_greedy_tokens_match(converted, expected):
    model = AttractorForCausalLM.from_pretrained(converted, solver_tol=1e-6)
    prompts = expected["input_ids"][:, :16]
    generated = model.generate(prompts, attention_mask=torch.ones_like(prompts), max_new_tokens=24)
    assert torch.equal(generated, expected["greedy_ids"])


@pytest.mark.parametrize("mode", ["neumann", "implicit"])
def test_loss_and_gradients_match(converted, expected, mode):
    model = AttractorForCausalLM.from_pretrained(converted, gradient=mode, solver_tol=1e-6, adjoint_tol=1e-6)
    ids, prefix = expected["input_ids"], f"grad_{mode}."
    theirs = {name.removeprefix(prefix): value for name, value in expected.items() if name.startswith(prefix)}
    theirs = translate_weights(theirs, model.config)
    del theirs["lm_head.weight"]
    assert relative_error(gradients(model, ids, labels=ids), theirs) < 1e-3
    assert model(ids, labels=ids).loss.item() == pytest.approx(expected["loss"].item(), abs=1e-4)


def test_a_bare_tokenizer_still_adds_no_bos(converted):
    tokenizer = AutoTokenizer.from_pretrained(converted)
    assert tokenizer.decode(tokenizer("The cell").input_ids) == "The cell"


@pytest.mark.parametrize("solver", ["anderson", "picard"])
@torch.no_grad()
def test_no_token_of_a_cups_model_is_converged_and_wrong(solver):
    model = AttractorForCausalLM.from_pretrained(SHARED / "cases/cups-24")
    games = torch.cat([torch.randint(5, (64, 1)), torch.randint(5, 15, (64, 23))], dim=1)
    expected = model(games, solver="picard", solver_tol=0, solver_max_iter=200).logits.argmax(-1)
    for tolerance in (1e-3, 1e-2, 3e-2):
        for cap in (8, 64):
            output = model(games, solver=solver, solver_tol=tolerance, solver_max_iter=cap)
            assert (output.solver_converged & (output.logits.argmax(-1) != expected)).float().mean() <= 0.002
        assert output.solver_converged.float().mean() > 0.9
