"""On a GPU, reading a tensor's value stalls the device. These count such reads without one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from helpers import random_model
from modeling_attractor.gradients import GRADIENTS

_WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "unique", "_linalg_check_errors")


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.__name__.startswith(_WAITING)
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_without_a_tolerance_no_value_is_ever_read(gradient):
    model = random_model(gradient=gradient, solver_tol=0, solver_max_iter=7, adjoint_tol=0, adjoint_max_iter=3)
    ids = torch.randint(40, (2, 12))
    with Reads() as reads:
        model.train()(ids, labels=ids, skip_logits=True).loss.backward()
        with torch.no_grad():
            model(ids[:, :1], cache=model.eval()(ids).cache)
    assert reads.count == 0


@torch.no_grad()
def test_with_a_tolerance_one_value_is_read_in_each_pass(model, tokens):
    with Reads() as reads:
        output = model(tokens, solver_min_iter=1)
    assert 3 < reads.count == output.solver_iterations.max()
