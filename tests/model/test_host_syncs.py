"""On a GPU, reading a tensor's value stalls the device. These count such reads without one."""

import pytest
import torch

from helpers import Operators, random_model
from modeling_attractor.gradients import GRADIENTS


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_without_a_tolerance_no_value_is_ever_read(gradient, host_copies):
    model = random_model(gradient=gradient, solver_tol=0, solver_max_iter=7, adjoint_tol=0, adjoint_max_iter=3)
    ids = torch.randint(40, (2, 12))
    with Operators() as operators:
        model.train()(ids, labels=ids, skip_logits=True).loss.backward()
        with torch.no_grad():
            model(ids[:, :1], cache=model.eval()(ids).cache)
    assert operators.reads == 0 and not host_copies


@torch.no_grad()
def test_with_a_tolerance_one_value_is_read_in_each_pass(model, tokens, host_copies):
    with Operators() as operators:
        output = model(tokens, solver_min_iter=1)
    assert 3 < len(host_copies) == output.solver_iterations.max() and operators.reads == 0
