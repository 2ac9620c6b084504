"""What a decoded token costs in operators, graphs and waits for the device. No clock is needed for these."""

import pytest
import torch
from transformers import CompileConfig, NanoChatConfig, NanoChatForCausalLM, StaticCache

from helpers import Operators, random_model
from modeling_attractor.layers import Normalizer, squared_relu


@torch.no_grad()
def decoding_step(model, after_the_prompt=tuple, **solver):
    ids = torch.randint(40, (2, 9))
    cache = model(ids, use_cache=True, **solver).cache
    after_the_prompt()
    with Operators() as operators:
        output = model(ids[:, :1], cache=cache, **solver)
    return operators, output


@pytest.mark.parametrize(("tolerance", "most"), [(0, 1.37), (1e-7, 1.45)])
def test_operators_against_a_plain_transformer(tolerance, most):
    ours = random_model(num_backbone_layers=7, solver_min_iter=6, gate_init=2.0, attractor_output_scale=1.0)
    shape = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 16, "final_logit_softcapping": None}
    plain = NanoChatForCausalLM(NanoChatConfig(vocab_size=40, num_hidden_layers=8, **shape)).eval()
    operators, output = decoding_step(ours, solver_tol=tolerance, solver_max_iter=6)
    assert (output.solver_iterations == 6).all()
    assert operators.counts.total() <= most * decoding_step(plain)[0].counts.total()


@pytest.mark.parametrize("tolerance", [0, 1e-2, 1e-5, 1e-12])
def test_the_device_is_read_at_most_once_a_pass(model, host_copies, tolerance):
    solver = {"solver_tol": tolerance, "solver_max_iter": 20, "solver_min_iter": 1}
    operators, output = decoding_step(model, host_copies.clear, **solver)
    assert len(host_copies) == (int(output.solver_iterations.max()) if tolerance else 0) and not operators.reads


@torch.no_grad()
def test_generate_compiles_a_static_step_as_one_graph_that_reads_nothing():
    model, ids, graphs = random_model(solver_tol=0, solver_max_iter=3), torch.randint(1, 40, (2, 9)), []
    mask = torch.ones_like(ids).triu()
    expected = model.generate(ids, attention_mask=mask, max_new_tokens=8)
    torch._dynamo.reset()
    compiling = CompileConfig(fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph, mode=None)
    compiling._compile_all_devices = True
    cache = StaticCache(model.config, 200)  # longer than the context, which must not be checked on the host
    actual = model.generate(ids, attention_mask=mask, max_new_tokens=8, cache=cache, compile_config=compiling)
    assert torch.equal(actual, expected) and len(graphs) == 1
    assert not {"item", "tolist", "cpu", "nonzero"} & {str(node.target) for node in graphs[0].graph.nodes}


@pytest.mark.parametrize("small", [0.0, 1e-40, -1e-12])
def test_a_norm_whose_weight_vanishes_has_the_plain_ones_gradient(small):
    hidden, weight = torch.randn(2, 3, 6, requires_grad=True), torch.tensor([small, 1, -2] * 2, requires_grad=True)
    lean, plain = (
        Normalizer(6, 0.1)(hidden, weight, torch.float32),
        torch.nn.functional.rms_norm(hidden, (6,), weight, 0.1),
    )
    pull = torch.randn_like(hidden)
    torch.testing.assert_close(*(torch.autograd.grad(each, (hidden, weight), pull) for each in (lean, plain)))


def test_the_lean_norm_and_activation_have_the_values_and_derivatives_of_the_plain_ones():
    hidden, weight = (torch.randn(*shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3, 6), (6,)))
    normalize = Normalizer(6, 0.1)
    expected = torch.nn.functional.rms_norm(hidden, (6,), weight, 0.1)
    torch.testing.assert_close(normalize(hidden, weight, torch.float64), expected)
    torch.testing.assert_close(squared_relu(hidden), hidden.relu() ** 2)
    for function in (
        lambda x, w: normalize(x, w, x.dtype),
        lambda x, w: normalize(x, None, x.dtype) * w,
        lambda x, w: squared_relu(x) * w,
    ):
        assert torch.autograd.gradcheck(function, (hidden, weight))
        assert torch.autograd.gradgradcheck(function, (hidden, weight))
