"""A token's logits depend on the tokens before it, and on nothing else."""

import pytest
import torch
from torch.nn import functional as F

BUDGETS = [
    {"solver_max_iter": 0},
    {"solver_max_iter": 1},
    {"solver_max_iter": 3},
    {"solver_max_iter": 7, "solver_tol": 0},
    {"solver_tol": 3e-2},
    {"solver_tol": 3e-4},
    {"solver_tol": 1e-2, "solver": "picard"},
    {"solver_tol": 1e-3, "solver": "broyden"},
    {"solver_block_size": 5, "solver_max_iter": 3},
    {"solver_block_size": 4, "solver_tol": 1e-2},
]


@pytest.fixture(params=["sdpa", "eager"])
def exact(model, request):
    """In float64, where rounding cannot tip a token over the tolerance a pass early."""
    model.set_attn_implementation(request.param)
    model.double()
    with torch.inference_mode():
        yield model


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-9)


def test_the_trained_attractor_does_real_work(model, tokens):
    solved, once = model(tokens, solver_tol=3e-4), model(tokens, solver_max_iter=1)
    assert (solved.logits - once.logits).abs().max() > 0.1
    assert solved.solver_converged.all()
    assert solved.solver_iterations.max() >= solved.solver_iterations.min() + 2


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
class TestLogitsAreUnchangedBy:
    def test_later_tokens(self, exact, tokens, budget):
        changed = torch.cat([tokens[:, :10], torch.randint_like(tokens[:, 10:], 384)], dim=1)
        assert_same(exact(changed, **budget).logits[:, :10], exact(tokens, **budget).logits[:, :10])

    def test_unmasked_right_padding(self, exact, tokens, budget):
        assert_same(exact(F.pad(tokens, (0, 9)), **budget).logits[:, :24], exact(tokens, **budget).logits)

    def test_masked_left_padding(self, exact, tokens, budget):
        mask = torch.arange(24) >= torch.tensor([[0], [5], [17]])
        padded = exact(tokens, attention_mask=mask.long(), **budget)
        for row, real in enumerate(mask):
            assert_same(padded.logits[row, real], exact(tokens[row, real][None], **budget).logits[0])
        assert (padded.solver_iterations[~mask] == 0).all()
        assert padded.logits.isfinite().all()

    def test_other_rows(self, exact, tokens, budget):
        assert_same(exact(tokens, **budget).logits[1:2], exact(tokens[1:2], **budget).logits)


def test_in_float32_fixed_iterations_are_causal_to_rounding(model, tokens):
    whole, start = (model(ids, solver_tol=0, solver_max_iter=6).logits for ids in (tokens, tokens[:1, :10]))
    torch.testing.assert_close(whole[:1, :10], start, rtol=0, atol=5e-5)


@pytest.mark.parametrize("budget", [*BUDGETS, {"solver_max_iter": 5}], ids=str)
@pytest.mark.parametrize("packed_by", ["positions", "mask"])
def test_a_documents_logits_are_the_same_packed_or_alone(exact, tokens, budget, packed_by):
    documents = [tokens[0, :13], tokens[1, :1], tokens[2]]
    packing = {"position_ids": torch.cat([torch.arange(len(one)) for one in documents])[None]}
    if packed_by == "mask":
        packing["attention_mask"] = torch.block_diag(*(torch.ones(len(d), len(d)).tril() for d in documents)).bool()[
            None, None
        ]
    packed = exact(torch.cat(documents)[None], **packing, **budget)
    alone = [exact(one[None], **budget) for one in documents]
    for name in ("logits", "solver_iterations", "solver_converged"):
        assert_same(packed[name], torch.cat([output[name] for output in alone], dim=1))


@pytest.mark.parametrize("cap", [2, 3, 4, 6, 9, 20])
def test_in_float32_packing_moves_no_logit_by_more_than_rounding(model, tokens, cap):
    budget = {"solver_tol": 0, "solver_max_iter": cap}
    packed = model(tokens.reshape(1, -1), position_ids=torch.arange(24).repeat(3)[None], **budget).logits
    torch.testing.assert_close(packed.view(3, 24, -1), model(tokens, **budget).logits, rtol=0, atol=3e-4)
