import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import gradients, random_model, relative_error
from modeling_attractor.gradients import GRADIENTS, GradientSettings, jacobian_penalty, solve
from modeling_attractor.solver import SolverSettings

TIGHT = {"solver_tol": 1e-13, "adjoint_tol": 1e-13, "adjoint_max_iter": 100}


@pytest.fixture
def ids():
    return torch.randint(40, (2, 9))


def assert_matches_finite_differences(model, ids, **kwargs):
    """Along one random direction for each parameter."""
    computed = gradients(model, ids, labels=ids, **kwargs)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            direction, original, losses = torch.randn_like(weight), weight.clone(), []
            for sign in (1, -1):
                weight.copy_(original + sign * 1e-6 * direction)
                losses.append(model(ids, labels=ids, **kwargs).loss)
            weight.copy_(original)
            expected = ((losses[0] - losses[1]) / 2e-6).item()
            assert (computed[name] * direction).sum().item() == pytest.approx(expected, rel=1e-5, abs=1e-8), name


@pytest.mark.parametrize("injection", ["add", "concat"])
def test_implicit_matches_finite_differences(ids, injection):
    model = random_model(gradient="implicit", injection=injection, num_attractor_layers=2, **TIGHT)
    assert_matches_finite_differences(model.double(), ids)


@pytest.mark.parametrize(
    "budget", [{"solver_tol": 0, "solver_max_iter": 4}, {"solver_tol": 2e-3}, {"solver": "picard"}]
)
def test_unrolled_matches_finite_differences_short_of_convergence(ids, budget):
    assert_matches_finite_differences(random_model(gradient="unrolled").double(), ids, **budget)


@given(seed=st.integers(0, 10**6), tol=st.sampled_from([0, 1e-12]), damping=st.floats(0.2, 1.0))
def test_each_mode_gives_its_formula_on_a_linear_map(seed, tol, damping):
    torch.manual_seed(seed)
    jacobian = torch.randn(4, 4, dtype=torch.float64)
    jacobian *= 0.5 / torch.linalg.matrix_norm(jacobian, 2)
    v, eye = torch.randn(4, dtype=torch.float64), torch.eye(4, dtype=torch.float64)
    damped = damping * jacobian + (1 - damping) * eye
    expected = {
        "one_step": v,
        "neumann": v + jacobian.T @ v,
        "phantom": damping * (eye + damped + damped @ damped).T @ v,
        "implicit": torch.linalg.solve(eye - jacobian.T, v),
        "truncated": sum(torch.linalg.matrix_power(jacobian.T, power) for power in range(4)) @ v,
        "unrolled": torch.linalg.solve(eye - jacobian.T, v),
    }
    for mode, u in expected.items():
        bias = torch.randn(1, 1, 4, dtype=torch.float64, requires_grad=True)
        settings = GradientSettings(mode, SolverSettings(tol=1e-12), phantom_damping=damping)

        def fn(y, bias=bias):
            return bias + y @ jacobian.T

        solution = solve(fn, torch.zeros_like(bias), SolverSettings("picard", tol, 50), settings)
        (solution.value.flatten() @ v).backward()
        torch.testing.assert_close(bias.grad.flatten(), u, rtol=0, atol=1e-8, msg=mode)


def test_the_clip_limits_the_neumann_term_row_by_row():
    bias, rates = torch.ones(2, 1, 3, requires_grad=True), torch.tensor([0.8, 0.1]).view(2, 1, 1)
    settings = GradientSettings("neumann", clip=0.25)
    solve(lambda y: bias + rates * y, bias, SolverSettings(), settings).value.sum().backward()
    torch.testing.assert_close(bias.grad[:, 0, 0], torch.tensor([1.25, 1.1]))


@pytest.mark.parametrize("mode", GRADIENTS)
@pytest.mark.parametrize(
    "budget", [{"solver_tol": 1e-2}, {"solver_tol": 0, "solver_max_iter": 3}, {"solver_max_iter": 1}]
)
@pytest.mark.parametrize("use_cache", [False, True])
def test_the_forward_value_does_not_depend_on_the_mode(model, tokens, mode, budget, use_cache):
    with torch.no_grad():
        expected = model(tokens, **budget).logits
    model.config.gradient = mode
    assert torch.equal(model(tokens, use_cache=use_cache, **budget).logits, expected)


@pytest.mark.parametrize("mode", GRADIENTS)
@pytest.mark.parametrize("situation", ["train", "eval", "autocast", "frozen backbone", "bfloat16 weights", "one pass"])
def test_every_trainable_parameter_gets_a_gradient(ids, mode, situation):
    model = random_model(gradient=mode, num_attractor_layers=2).train(situation != "eval")
    if situation == "frozen backbone":
        model.requires_grad_(False).model.attractor.requires_grad_(True)
    if situation == "bfloat16 weights":
        model.bfloat16()
    with torch.autocast("cpu", torch.bfloat16, enabled=situation == "autocast"):
        loss = model(ids, labels=ids, solver_max_iter=1 if situation == "one pass" else None).loss
    loss.backward()
    for name, weight in model.named_parameters():
        assert not weight.requires_grad or (weight.grad.isfinite().all() and weight.grad.any()), name


@pytest.mark.parametrize(
    "variant", [{"injection": "concat"}, {"injection": "none"}, {"solver_init": "zero"}, {"solver_init": "gaussian"}]
)
def test_every_injection_and_start_trains_the_whole_model(ids, variant):
    found = gradients(random_model(solver_max_iter=5, **variant), ids, labels=ids)
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found.values())


@pytest.mark.parametrize("start", ["zero", "gaussian"])
def test_the_equilibrium_does_not_depend_on_the_start(ids, start):
    model = random_model(solver_tol=1e-6)
    expected = model(ids, output_solver_trace=True)
    model.config.solver_init = start
    actual = model(ids, output_solver_trace=True)
    assert not torch.allclose(actual.solver_iterates[0], expected.solver_iterates[0])
    torch.testing.assert_close(actual.logits, expected.logits, rtol=0, atol=1e-4)


@pytest.mark.parametrize("mode", GRADIENTS)
def test_two_forward_passes_share_one_backward_pass(ids, mode):
    model, other = random_model(gradient=mode).double(), torch.randint(40, (3, 5))
    first, second = gradients(model, ids, labels=ids), gradients(model, other, labels=other)
    model.zero_grad()
    (model(ids, labels=ids).loss + model(other, labels=other).loss).backward()
    together = {name: weight.grad for name, weight in model.named_parameters()}
    assert relative_error(together, {name: first[name] + second[name] for name in first}) < 1e-10


@pytest.mark.parametrize("mode", GRADIENTS)
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_recomputes_the_backbone_and_keeps_the_gradient(ids, mode, reentrant):
    model, calls = random_model(gradient=mode).double().train(), []
    expected = gradients(model, ids, labels=ids)
    model.activation_checkpointing_enable({"use_reentrant": reentrant})
    model.model.layers[0].mlp.register_forward_pre_hook(lambda *_: calls.append(1))
    assert relative_error(gradients(model, ids, labels=ids), expected) < 1e-10
    assert len(calls) == 2


@pytest.mark.parametrize("mode", GRADIENTS)
def test_reusing_the_last_pass_gives_the_gradient_of_running_it_again(ids, mode):
    model, budget = random_model(gradient=mode).double(), {"solver_tol": 0, "solver_max_iter": 3}
    reused = gradients(model, ids, labels=ids, use_cache=False, **budget)
    assert relative_error(reused, gradients(model, ids, labels=ids, use_cache=True, **budget)) < 1e-10


@pytest.mark.parametrize("mode", GRADIENTS)
def test_padding_does_not_change_the_gradient(ids, mode):
    model = random_model(gradient=mode, adjoint_tol=1e-12).double()
    mask = torch.arange(9)[None] >= 3
    labels = ids[:1].masked_fill(torch.arange(9) <= 3, -100)
    padded = gradients(model, ids[:1], attention_mask=mask, labels=labels)
    assert relative_error(padded, gradients(model, ids[:1, 3:], labels=ids[:1, 3:])) < 1e-8


@pytest.mark.parametrize("mode", GRADIENTS)
@pytest.mark.parametrize("skip_logits", [False, True])
def test_all_masked_labels_give_zero_loss_and_zero_gradient(ids, mode, skip_logits):
    model, labels = random_model(gradient=mode), torch.full_like(ids, -100)
    assert model(ids, labels=labels, skip_logits=skip_logits).loss == 0
    assert not any(g.any() for g in gradients(model, ids, labels=labels, skip_logits=skip_logits).values())


@pytest.mark.parametrize("mode", GRADIENTS)
def test_an_attractor_that_does_nothing_has_finite_gradients(ids, mode):
    model = random_model(gradient=mode, solver_min_iter=6)
    for layer in model.model.attractor.layers:
        layer.self_attn.o_proj.weight.data.zero_()
        layer.mlp.down_proj.weight.data.zero_()
    assert all(gradient.isfinite().all() for gradient in gradients(model, ids, labels=ids).values())


@pytest.mark.parametrize("mode", GRADIENTS)
def test_only_unrolled_keeps_more_for_more_iterations(ids, mode):
    model = random_model(gradient=mode).train()

    def saved_elements(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            model(ids, labels=ids, solver_tol=0, solver_max_iter=iterations)
        return sum(sizes)

    few, many = saved_elements(8), saved_elements(64)
    assert many > 4 * few if mode == "unrolled" else many == few


def test_the_penalty_estimates_the_frobenius_norm_of_the_jacobian():
    matrix = torch.randn(6, 6)
    estimate = jacobian_penalty(lambda y: y @ matrix, torch.randn(40, 500, 6)).mean()
    assert estimate.item() == pytest.approx(matrix.square().sum().item() / 6, rel=0.03)


def test_the_penalty_joins_the_training_loss_only(ids):
    model = random_model().train()
    plain = gradients(model, ids, labels=ids)
    loss = model(ids, labels=ids).loss
    model.config.jacobian_penalty = 10.0
    assert model(ids, labels=ids).loss > loss
    assert relative_error(gradients(model, ids, labels=ids), plain) > 0.1
    assert model.eval()(ids, labels=ids).loss == loss


def test_the_proposals_loss_is_added_in_training_only():
    model, ids = random_model(proposal_loss_weight=0.25, solver_tol=0, solver_max_iter=3), torch.randint(40, (2, 9))
    solved, proposed = (model(ids, labels=ids, solver_max_iter=cap) for cap in (3, 0))
    assert solved.auxiliary_loss is None
    output = model.train()(ids, labels=ids, skip_logits=True)
    torch.testing.assert_close(output.auxiliary_loss, 0.25 * proposed.loss)
    torch.testing.assert_close(output.loss, solved.loss + 0.25 * proposed.loss)
    weight = model.model.embed_tokens.weight
    torch.testing.assert_close(
        *(torch.autograd.grad(x, weight) for x in (output.loss, solved.loss + proposed.loss / 4))
    )


@pytest.mark.parametrize("name", ["norm", "layers.0.input_layernorm", "layers.0.mlp", "layers.0.mlp.down_proj"])
def test_a_hook_may_steer_an_activation_in_place(ids, name):
    def steered(add):
        torch.manual_seed(0)
        model = random_model(solver_tol=0, solver_max_iter=3)
        part = model.model.get_submodule(name)
        if name.endswith("norm"):
            part.register_forward_hook(lambda _, given, output: add(output, 0.1))
        else:
            part.register_forward_pre_hook(lambda _, given: add(given[0], 0.1))
        return gradients(model, ids, labels=ids)

    torch.testing.assert_close(steered(torch.Tensor.add_), steered(torch.Tensor.add))
