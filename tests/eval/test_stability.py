"""The sweep's spectral radius and its verdict."""

import json

import pytest
import torch

from attractor_eval import stability
from attractor_eval.sweep import _verdict
from helpers import random_model
from modeling_attractor.attention import Context


@pytest.mark.parametrize("fields", [{}, {"gate_init": 1.5}, {"sliding_window": 2, "num_attractor_layers": 2}], ids=str)
def test_the_radius_is_that_of_the_whole_jacobian(fields):
    model, ids = random_model(solver_tol=1e-10, **fields).double(), torch.randint(40, (1, 5))
    solved = model(ids, output_hidden_states=True, output_solver_trace=True)
    proposal = solved.hidden_states[-2].detach()
    context = Context.build(model.config, proposal, None, None, None)
    jacobian = torch.autograd.functional.jacobian(
        lambda point: model.model.attractor.map(point, proposal, context), solved.solver_iterates[-1]
    )
    expected = torch.linalg.eigvals(jacobian.view(80, 80)).abs().max()
    torch.testing.assert_close(stability.token_radii(model, ids).max(), expected, rtol=1e-4, atol=0)


def test_past_its_steps_the_estimate_is_close_and_nothing_has_a_radius_of_zero():
    matrices = torch.randn(4, 256, 256) / 16 * torch.tensor([0, 0.3, 1, 2]).view(4, 1, 1)
    found = stability._largest_eigenvalues(lambda v: (matrices @ v[..., None])[..., 0], matrices[:, 0])
    torch.testing.assert_close(found.float(), torch.linalg.eigvals(matrices).abs().amax(-1), rtol=0.05, atol=0)


@pytest.mark.parametrize(
    ("solved", "share", "radius", "words"),
    [
        (329, 0.17, 1.4, "worse, from a perplexity of 304 with --solver_max_iter 2 to 329"),
        (float("nan"), 0, float("inf"), "worse"),
        (305, 0.17, 1.4, "Only 17% of tokens converge in 128 iterations, because the map does not contract"),
        (305, 0.5, 0.9, "raise --solver_max_iter"),
        (301, 1, 0.9, "within the model's own cap only 2% of tokens do"),
        (300, 1, 1.4, "plain iteration would leave"),
        (300, 1, 0.4, "contracts and the solve converges: run it with --solver_max_iter 2"),
    ],
)
def test_the_verdict_names_the_cause(solved, share, radius, words):
    capped = {"setting": {"solver_max_iter": 2}, "perplexity": 304}
    results = {"caps": [capped], "tolerances": [], "cheapest": capped, "spectral_radius": radius}
    results["as_saved"] = {"solver_converged": 0.02 if solved == 301 else 1}
    assert words in _verdict(results | {"converged": {"perplexity": solved, "solver_converged": share}})


def test_the_command_gives_both_and_the_share_that_rounding_stopped(attractor, trained_folder, corpus_file):
    sweep = ("eval", "sweep", trained_folder, "--data", corpus_file, "--limit", 1, "--caps", 1, "--tolerances", 0.1)
    found, shown = json.loads(attractor(*sweep, "--json").out), attractor(*sweep).out
    assert 0 < found["spectral_radius"] < 2 and found["verdict"] in shown and "at_floor" in shown.splitlines()[0]
