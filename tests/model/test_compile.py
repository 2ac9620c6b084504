"""Tracing and autograd under `torch.compile`. The training tests run its default, code-generating backend."""

import pytest
import torch

from attractor_training.loop.description import compile_layers
from helpers import all_blocks, gradients, relative_error

pytestmark = pytest.mark.usefixtures("compiler")


def test_the_whole_model_compiles(model, tokens):
    model.double().train()
    expected = gradients(model, tokens, labels=tokens)
    model.compile(backend="aot_eager")
    assert relative_error(gradients(model, tokens, labels=tokens), expected) < 1e-9
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] >= 2


def test_compiled_layers_serve_an_adaptive_solve_and_its_adjoint_without_recompiling_for_ever(model, tokens):
    model.double().train().config.gradient = "implicit"
    expected = gradients(model, tokens, labels=tokens)
    compile_layers(all_blocks(model), backend="aot_eager", fullgraph=True)
    assert relative_error(gradients(model, tokens, labels=tokens), expected) < 1e-9
    for _ in range(4):
        model(torch.randint_like(tokens, 384))
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    for _ in range(4):
        model(torch.randint_like(tokens, 384))
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == graphs
