"""The public layer, on maps whose fixed points and gradients are known."""

from collections import namedtuple

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from modeling_attractor import fixed_point
from modeling_attractor.gradients import GRADIENTS

SOLVERS = ["anderson", "picard", "broyden"]
SHAPES = [(3,), (3, 4), (2, 3, 4), (2, 2, 3, 2)]
TIGHT = {"tol": 1e-12, "max_iter": 300}


def contraction(size, radius=0.7):
    matrix = torch.randn(size, size, dtype=torch.float64)
    return radius * matrix / torch.linalg.matrix_norm(matrix, 2)


def mixed(state, matrix):
    """Every element of a row reaches every other."""
    return (state.reshape(len(state), -1) @ matrix).view_as(state)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
class TestForAnyShape:
    def test_a_linear_system(self, solver, shape):
        bias = torch.randn(shape, dtype=torch.float64)
        matrix = contraction(bias[0].numel())
        solution = fixed_point(lambda y: bias + mixed(y, matrix), torch.zeros_like(bias), solver, **TIGHT)
        torch.testing.assert_close(solution.value, mixed(bias, (torch.eye(len(matrix)) - matrix).inverse()))
        assert solution.converged.all() and solution.iterations.shape == solution.residual.shape == shape[:1]

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_a_square_root_and_its_slope(self, solver, shape, dtype):
        square = (0.5 + 8 * torch.rand(shape, dtype=dtype)).requires_grad_()
        solution = fixed_point(lambda y: (y + square / y) / 2, torch.ones_like(square), solver, tol=1e-6)
        torch.testing.assert_close(solution.value, square.sqrt(), rtol=1e-5, atol=0)
        torch.testing.assert_close(torch.autograd.grad(solution.value.sum(), square)[0], square.rsqrt() / 2)
        assert solution.converged.all()

    def test_gradcheck(self, solver, shape):
        bias = torch.randn(shape, dtype=torch.float64, requires_grad=True)

        def solved(bias, matrix):
            return fixed_point(
                lambda y: (bias + mixed(y, matrix)).tanh(), torch.zeros_like(bias), solver, **TIGHT
            ).value

        assert torch.autograd.gradcheck(solved, (bias, contraction(bias[0].numel()).requires_grad_()), fast_mode=True)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from(SHAPES[2:]),
    radius=st.floats(0.1, 6),
    squash=st.sampled_from([torch.tanh, torch.sin, torch.relu, torch.clone]),
    solver=st.sampled_from(SOLVERS),
    tol=st.sampled_from([0.3, 1e-2, 1e-4, 1e-7]),
    cap=st.integers(1, 50),
    dtype=st.sampled_from([torch.bfloat16, torch.float32, torch.float64]),
    called_causal=st.booleans(),
)
def test_converged_is_true_for_any_map(seed, shape, radius, squash, solver, tol, cap, dtype, called_causal):
    torch.manual_seed(seed)
    bias = torch.randn(shape).to(dtype)
    matrix = contraction(bias[0].numel(), radius).to(dtype)

    def fn(y):
        return squash(bias + mixed(y, matrix))

    solution = fixed_point(fn, torch.randn(shape).to(dtype), solver, tol, cap, causal=called_causal)
    value, image = (each.double().flatten(1 + called_causal) for each in (solution.value, fn(solution.value)))
    true = ((image - value).norm(dim=-1) / value.norm(dim=-1).clamp_min(1e-12))[solution.converged]
    assert (true <= tol * (1 + 1e-6)).all()
    torch.testing.assert_close(solution.residual[solution.converged].double(), true, rtol=1e-5, atol=1e-20)


def test_a_state_that_outgrows_its_norm_is_not_converged():
    solution = fixed_point(lambda y: 1.1 * y, torch.full((1, 4), 1e18), "picard")
    assert not solution.converged.any()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("gradient", GRADIENTS)
def test_a_row_and_its_gradient_are_the_same_beside_a_nan_a_constant_and_a_runaway(solver, gradient):
    bias, matrix = torch.randn(4, 5, dtype=torch.float64), contraction(5)
    bias[1] = torch.nan
    gains = torch.tensor([[1.0], [1.0], [0.0], [1e60]], dtype=torch.float64)

    def solved(rows):
        given = bias[rows].requires_grad_()
        found = fixed_point(
            lambda y: given + gains[rows] * (y @ matrix).abs(), given.detach(), solver, 1e-8, 40, gradient
        )
        return found, torch.autograd.grad(found.value.sum(), given)[0]

    (together, slopes), (alone, slope) = solved([0, 1, 2, 3]), solved([0])
    torch.testing.assert_close((together.value[:1], slopes[:1]), (alone.value, slope), rtol=0, atol=1e-9)
    assert together.iterations[0] == alone.iterations[0] and together.converged.tolist() == [True, False, True, False]
    assert slopes[2].isfinite().all()


@pytest.mark.parametrize("gradient", ["implicit", "neumann", "one_step", "phantom"])
@pytest.mark.parametrize("tol", [0, 1e-4])
def test_a_runaway_row_that_the_loss_leaves_out_spoils_no_shared_weight(gradient, tol):
    weight = torch.tensor(0.1, requires_grad=True)

    def slope(start):
        solution = fixed_point(lambda y: 1 + weight * y * y, start, "picard", tol, gradient=gradient)
        return torch.autograd.grad(solution.value[solution.residual < 1].sum(), weight)[0]

    torch.testing.assert_close(slope(torch.tensor([1.0, 30.0])), slope(torch.tensor([1.0])))


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("tol", [0, 1e-3])
def test_gradients_flow_in_eval_mode_from_a_frozen_input_and_leave_the_value_alone(gradient, tol):
    layer, given = torch.nn.Linear(4, 4).eval(), torch.randn(3, 4)

    def solved():
        return fixed_point(lambda y: layer(y + given).tanh(), given, tol=tol, max_iter=8, gradient=gradient).value

    solved().square().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in layer.parameters())
    assert torch.equal(solved(), torch.no_grad()(solved)())


def test_the_backward_solve_has_its_own_budget():
    bias = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
    budget = {"adjoint_tol": 0, "adjoint_max_iter": 2, "anderson_window": 1}
    solution = fixed_point(lambda y: bias + y / 2, bias, **TIGHT, **budget)
    solution.value.backward()
    assert solution.converged and solution.adjoint_iterations == 2 and bias.grad == 1 + 1 / 2 + 1 / 4
    assert not solution.adjoint_converged
    warm = fixed_point(lambda y: bias + y / 2, solution.value.detach(), max_iter=1)
    assert torch.autograd.grad(warm.value, bias)[0].item() == pytest.approx(2, rel=1e-3) and warm.adjoint_converged


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", [tuple, list, lambda parts: namedtuple("Pair", "a b")(*parts)])
def test_a_state_can_be_several_tensors(solver, form):
    bias = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
    start = form([torch.zeros(2, 3, dtype=torch.float64), torch.zeros(2)])
    solution = fixed_point(lambda y: (bias + y[1][:, None] / 2, y[0].mean(1).float()), start, solver, tol=1e-7)
    assert type(solution.value) is type(start) and solution.value[1].dtype == torch.float32
    torch.testing.assert_close(solution.value[1], 2 * bias.mean(1).float())
    torch.testing.assert_close(torch.autograd.grad(solution.value[1].sum(), bias)[0].float(), torch.full((2, 3), 2 / 3))


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("tol", [0, 1e-12])
@pytest.mark.parametrize("power", [1, 2])
def test_a_second_derivative_is_right_or_refused(gradient, tol, power):
    square, after = (torch.tensor([each], dtype=torch.float64, requires_grad=True) for each in (4.0, 1.0))
    root = fixed_point(lambda y: (y + square / y) / 2, after.detach(), "picard", tol, 30, gradient).value
    (slope,) = torch.autograd.grad(after * root if power == 1 else after * root**2, square, create_graph=True)
    if gradient == "unrolled":
        found = [each.item() for each in torch.autograd.grad(slope, (square, after))]
        assert found == pytest.approx([-1 / 32, 1 / 4] if power == 1 else [0, 1], abs=1e-9)
        return
    with pytest.raises(RuntimeError, match="Use gradient='unrolled'"):
        torch.autograd.grad(slope + square**2, square, retain_graph=True)
    try:
        torch.testing.assert_close(torch.autograd.grad(slope + after, after)[0], 1 + slope)
    except RuntimeError as error:
        assert "Use gradient='unrolled'" in str(error)


@pytest.mark.parametrize("solver", SOLVERS)
def test_causal_keeps_later_tokens_out_of_earlier_ones(solver):
    bias, matrix = torch.randn(2, 6, 2, 2, dtype=torch.float64), contraction(2)

    def solved(bias):
        return fixed_point(lambda y: (bias + y.cumsum(1) @ matrix / 3).tanh(), bias, solver, 1e-2, causal=True)

    whole, first = solved(bias), solved(bias[:, :3])
    torch.testing.assert_close(whole.value[:, :3], first.value, rtol=0, atol=1e-12)
    assert torch.equal(whole.iterations[:, :3], first.iterations) and whole.converged.all()


def test_a_map_may_use_dropout_and_write_to_its_input():
    bias = torch.randn(3, 8)
    solution = fixed_point(lambda y: torch.dropout(y.mul_(0.2), 0.5, True).add_(bias), bias.clone(), tol=1e-6)
    ratios = (solution.value / bias).flatten().tolist()
    assert solution.converged.all() and {round(ratio, 3) for ratio in ratios} == {1.0, round(1 / 0.6, 3)}


def test_half_precision_stops_at_its_floor_and_does_not_call_that_converged():
    layer, given = torch.nn.Linear(64, 64), torch.randn(8, 64)
    with torch.autocast("cpu", torch.bfloat16):
        solution = fixed_point(lambda y: given + layer(y), given, tol=1e-6)
    assert solution.iterations.max() < 32 and solution.at_floor.any()
    assert torch.equal(solution.converged, ~solution.at_floor)


def test_torch_func_differentiates_an_unrolled_solve():
    def root(square):
        return fixed_point(lambda y: (y + square / y) / 2, torch.ones(1), "picard", gradient="unrolled").value.sum()

    torch.testing.assert_close(torch.func.grad(root)(torch.tensor(4.0)), torch.tensor(0.25), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fn": lambda y: y[:, :1]}, r"must return what it is given, \(2, 3\), but returned \(2, 1\)"),
        ({"fn": lambda y: None}, "must return what it is given"),
        ({"start": torch.ones(2, 3, dtype=torch.long)}, "floating-point"),
        ({"start": torch.tensor(1.0)}, "must begin with the batch"),
        ({"start": (torch.ones(2), torch.ones(3))}, "must begin with the batch"),
        ({"start": torch.ones(2), "causal": True}, r"must begin with \(batch, length\)"),
        ({"solver": "newton"}, "Choose from anderson, picard, broyden"),
        ({"solver": dict}, "a name, a function or a subclass of Solver"),
        ({"solver": lambda point, image, step: image[0]}, r"must return the next point.*\(2, 1, 3\)"),
        ({"gradient": "exact"}, "Unknown gradient"),
        ({"max_iter": -1}, "^max_iter must be"),
        ({"adjoint_tol": -1}, "^adjoint_tol must be"),
        ({"atol": -1}, "^atol must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fixed_point(**{"fn": torch.cos, "start": torch.ones(2, 3)} | arguments)


def test_a_row_of_a_tuple_state_does_not_depend_on_the_size_of_its_batch():
    torch.manual_seed(0)
    matrix, inputs = contraction(8, 0.95), torch.randn(5000, 8, dtype=torch.float64)

    def solved(rows):
        def fn(state):
            small, large = state
            return torch.tanh(small @ matrix + rows), 0.5 * large + 1e3 * small.square()

        return fixed_point(fn, (rows * 0, rows * 0), tol=0, max_iter=6).value[1]

    torch.testing.assert_close(solved(inputs)[:2], solved(inputs[:2]), rtol=1e-9, atol=1e-9)
