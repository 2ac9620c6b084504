"""`fixed_point` under its default settings, against closed forms: slow, scaled, coupled and unsolvable maps."""

import pytest
import torch

from modeling_attractor import fixed_point

pytestmark = pytest.mark.filterwarnings("error:The implicit gradient")

SOLVERS = ["anderson", "picard", "broyden"]
SCALES = [1e-6, 1.0, 1e6]
RADII = [0.3, 0.9, 0.99, 0.999]
SPECTRA = ["rotation", "even", "one slow mode"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def matrix_with(spectrum, radius, size):
    basis = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64))[0]
    if spectrum == "rotation":
        return radius * basis
    eigenvalues = torch.linspace(-1, 1, size, dtype=torch.float64)
    if spectrum == "one slow mode":
        eigenvalues[:-1] *= 0.3
    return radius * (basis * eigenvalues) @ basis.T


def inverse_of_one_minus(matrix):
    return (torch.eye(len(matrix)) - matrix.double()).inverse()


def row_errors(found, exact):
    return (found.double() - exact).norm(dim=-1) / exact.norm(dim=-1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_a_converged_row_is_near_the_solution_at_every_scale(solver, radius, spectrum):
    matrix = matrix_with(spectrum, radius, 8).float()
    bias = torch.randn(24, 8) * torch.tensor(SCALES).repeat(8)[:, None]
    exact = bias.double() @ inverse_of_one_minus(matrix)
    # Half of the rows start 1% off, where a slow map's step is already within the tolerance.
    start = torch.cat([torch.zeros(12, 8), 1.01 * exact[12:].float()])
    solution = fixed_point(lambda y: y @ matrix + bias, start, solver, max_iter=300)
    assert (row_errors(solution.value, exact)[solution.converged] < 2e-3).all()
    assert radius > 0.9 or solution.converged.all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_contraction_of_0999_converges_in_float32_given_the_iterations(solver):
    bias = torch.tensor(SCALES)
    solution = fixed_point(lambda y: 0.999 * y + bias, 998 * bias, solver, max_iter=4000)
    assert solution.converged.all()
    torch.testing.assert_close(solution.value, 1000 * bias, rtol=5e-4, atol=0)


NO_FIXED_POINT = {
    "hyperbola": lambda y: torch.sqrt(y * y + 1) + 1,
    "shift": lambda y: y + 1,
    "fading shift": lambda y: y + torch.exp(-y),
    "reciprocal shift": lambda y: y + 1 / (1 + y.abs()),
    "wavy shift": lambda y: y + 1.5 + y.sin(),
    "slow growth": lambda y: y + 1e-5 * y.abs() + 1e-3,
    "near miss": lambda y: y + (y - 1) ** 2 + 1e-2,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", NO_FIXED_POINT)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_map_with_no_fixed_point_never_converges(solver, name, dtype):
    scales = torch.tensor(SCALES, dtype=dtype).repeat(3)
    start = scales * torch.tensor([0.0, -3.0, 5.0], dtype=dtype).repeat_interleave(3)
    solution = fixed_point(lambda y: scales * NO_FIXED_POINT[name](y / scales), start, solver, max_iter=100)
    assert not solution.converged.any()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize("start", [torch.zeros(1), torch.full((1,), 1e6), torch.zeros(1, dtype=torch.bfloat16)])
def test_a_drift_that_is_small_beside_the_state_is_not_converged(solver, tol, start):
    assert not fixed_point(NO_FIXED_POINT["hyperbola"], start, solver, tol, max_iter=300).converged


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_slow_map_that_bfloat16_brings_to_a_halt_is_not_converged(solver):
    solution = fixed_point(lambda y: y + (1 - y / 128), torch.zeros(1, dtype=torch.bfloat16), solver, max_iter=500)
    assert solution.at_floor and not solution.converged


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("fn", "start", "expected"),
    [
        (lambda y: y, 3.0, 3.0),
        (lambda y: y.clamp(1, 2), 7.0, 2.0),
        (lambda y: (y + 1).clamp_max(5), 0.0, 5.0),
        (torch.ones_like, 0.0, 1.0),
        (torch.sin, 0.0, 0.0),
    ],
)
def test_flat_stretches_and_exact_solutions_converge(solver, fn, start, expected):
    solution = fixed_point(fn, torch.tensor([start]), solver)
    assert solution.converged and solution.value.item() == pytest.approx(expected, rel=1e-4)


def test_an_easy_map_costs_no_call_beyond_its_iterations_and_an_exact_start_takes_one():
    matrix = matrix_with("rotation", 0.4, 16).float()
    bias = torch.randn(8, 16)
    calls = []

    def fn(y):
        calls.append(y)
        return (y @ matrix + bias).tanh()

    solution = fixed_point(fn, torch.zeros(8, 16), gradient="unrolled")
    assert solution.converged.all() and len(calls) == solution.iterations.max()
    assert torch.equal(solution.iterations, (solution.residuals > 1e-4).sum(0) + 1)
    again = fixed_point(fn, fixed_point(fn, solution.value, tol=0, max_iter=20).value)
    assert again.converged.all() and (again.iterations == 1).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_parts_of_very_different_size_are_each_solved(solver):
    solution = fixed_point(lambda s: (s[0] / 2 + 5e4, torch.cos(s[1])), (torch.zeros(1), torch.zeros(1)), solver)
    assert solution.converged
    assert [part.item() for part in solution.value] == pytest.approx([1e5, 0.739085], rel=4e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_each_part_has_the_right_value_and_gradient(solver, scale):
    matrices = [matrix_with("even", 0.3, 16).float(), matrix_with("rotation", 0.8, 16).float()]
    biases = [(scale * torch.randn(4, 16)).requires_grad_(), torch.randn(4, 16, requires_grad=True)]
    start = (torch.zeros(4, 16), torch.zeros(4, 16))
    solution = fixed_point(lambda s: (s[0] @ matrices[0] + biases[0], s[1] @ matrices[1] + biases[1]), start, solver)
    sum(part.square().sum() / 2 for part in solution.value).backward()
    assert solution.converged.all()
    for part, matrix, bias in zip(solution.value, matrices, biases, strict=True):
        exact = bias.double() @ inverse_of_one_minus(matrix)
        assert row_errors(part, exact).max() < 1e-3
        assert row_errors(bias.grad, exact @ inverse_of_one_minus(matrix).T).max() < 2e-3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [0.0, 1e6])
def test_one_part_that_drifts_keeps_the_row_from_converging(solver, start):
    assert not fixed_point(lambda s: (s[0] + 1, s[1].cos()), (torch.tensor([start]), torch.zeros(1)), solver).converged


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tol", [0, 1e-4])
def test_atol_lets_a_fixed_point_at_zero_converge(solver, tol):
    matrix = matrix_with("rotation", 0.7, 32).float()
    solution = fixed_point(lambda y: (y @ matrix).tanh(), torch.randn(3, 32), solver, tol, atol=1e-6)
    assert solution.converged.all() and solution.value.norm(dim=-1).max() < 4e-6


@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_implicit_gradient_is_right_for_slow_contractions_at_every_scale(radius, spectrum):
    matrix = matrix_with(spectrum, radius, 128).float()
    scales = torch.tensor(SCALES)[:, None]
    bias = (scales * torch.randn(3, 128)).requires_grad_()
    v = scales * torch.randn(3, 128)
    inverse = inverse_of_one_minus(matrix)
    solution = fixed_point(lambda y: y @ matrix + bias, (bias.detach().double() @ inverse).float())
    solution.value.backward(v)
    assert solution.converged.all() and solution.adjoint_converged.all()
    assert row_errors(bias.grad, v.double() @ inverse.T).max() < 1e-3


def test_the_backward_solve_goes_on_over_many_restarts():
    bias = torch.randn(1, 1024, requires_grad=True)
    v = torch.randn(1, 1024)
    solution = fixed_point(lambda y: 0.99 * y.roll(1, 1) + bias, torch.zeros(1, 1024), max_iter=1)
    solution.value.backward(v)
    exact = v.double() @ inverse_of_one_minus(0.99 * torch.eye(1024).roll(1, 1)).T
    assert solution.adjoint_iterations > 512 and row_errors(bias.grad, exact) < 1e-3


@pytest.mark.parametrize(("radius", "cap", "reason"), [(0.99, 10, "reached adjoint_max_iter"), (None, None, "stopped")])
def test_a_backward_solve_that_gives_up_warns(radius, cap, reason):
    matrix = matrix_with("rotation", radius, 64).float() if radius else torch.eye(64)
    bias = torch.randn(2, 64, requires_grad=True)
    solution = fixed_point(lambda y: y @ matrix + bias, torch.zeros(2, 64), max_iter=2, adjoint_max_iter=cap)
    with pytest.warns(RuntimeWarning, match=reason):
        solution.value.sum().backward()
    assert not solution.adjoint_converged.any() and solution.adjoint_iterations <= 10


@pytest.mark.parametrize("under_autocast", [False, True])
def test_the_gradient_in_bfloat16_is_as_good_as_its_precision(under_autocast):
    dtype = torch.float32 if under_autocast else torch.bfloat16
    matrix = matrix_with("rotation", 0.8, 32).to(dtype)
    bias = torch.randn(4, 32, dtype=dtype, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16, enabled=under_autocast):
        fixed_point(lambda y: y @ matrix + bias, torch.zeros_like(bias)).value.sum().backward()
    assert row_errors(bias.grad, inverse_of_one_minus(matrix).sum(1)).max() < 0.03


def test_a_gradient_that_is_not_finite_stays_so_and_in_its_row():
    bias = torch.ones(3, 2, requires_grad=True)
    fixed_point(lambda y: y / 2 + bias, bias).value.backward(torch.tensor([[1, 1], [torch.inf, 1], [0, 0]]))
    assert not bias.grad[1].isfinite().all()
    torch.testing.assert_close(bias.grad[[0, 2]], torch.tensor([[2.0, 2.0], [0.0, 0.0]]))


def graph(kind):
    if kind == "chain":
        return 0.9 * torch.diag(torch.ones(7), -1)
    if kind == "one edge":
        edges = torch.zeros(8, 8)
        edges[7, 1] = 0.9
        return edges
    edges = (torch.rand(30, 30) < 0.15) + torch.eye(30)
    return 0.9 * edges / edges.sum(1, keepdim=True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["chain", "one edge", "random"])
@pytest.mark.parametrize("squash", [torch.tanh, torch.clone])
@pytest.mark.parametrize("is_warm", [False, True])
def test_rows_that_interact_get_the_right_value_and_gradient(solver, kind, squash, is_warm):
    edges = graph(kind)
    inputs = torch.randn(len(edges), 4, requires_grad=True)

    def fn(y):
        return squash(edges @ y + inputs)

    exact = torch.zeros_like(inputs)
    for _ in range(150):
        exact = fn(exact)
    (expected,) = torch.autograd.grad(exact[-1].sum(), inputs)
    solution = fixed_point(fn, exact.detach() * is_warm, solver, max_iter=150)
    solution.value[-1].sum().backward()
    assert solution.converged.all() and solution.adjoint_converged.all()
    assert solution.converged.shape == solution.adjoint_converged.shape == solution.residual.shape == (len(edges),)
    assert row_errors(solution.value, exact).max() < 1e-3
    assert (inputs.grad - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.parametrize("budget", [{}, {"tol": 0}, {"tol": 0, "adjoint_tol": 0}])
@pytest.mark.parametrize("coupling", [0.5, 5e-5])
def test_rows_that_interact_only_in_the_backward_solve_get_the_right_gradient(budget, coupling):
    edges = torch.tensor([[0.0, coupling], [0.0, 0.0]])
    inputs = torch.zeros(2, 1, requires_grad=True)
    solution = fixed_point(lambda y: edges @ y + inputs, torch.zeros(2, 1), **budget)
    solution.value.backward(torch.tensor([[1e4], [1.0]]))
    torch.testing.assert_close(inputs.grad, torch.tensor([[1e4], [1 + 1e4 * coupling]]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_row_fed_by_one_that_drifts_is_not_converged(solver):
    def fn(y):
        return torch.stack([y[0] + 1, (y[0] - 3).relu()])

    assert not fixed_point(fn, torch.zeros(2, 1), solver).converged.any()


@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize(("shape", "causal"), [((0, 3), False), ((0, 2, 3), True), ((2, 0, 3), True)])
def test_an_empty_batch_gives_an_empty_solution(tol, shape, causal):
    weight = torch.ones(3, requires_grad=True)
    solution = fixed_point(lambda y: (weight * y).cos(), torch.zeros(shape), tol=tol, causal=causal)
    solution.value.sum().backward()
    assert solution.value.shape == shape and solution.converged.shape == shape[:-1] and not weight.grad.any()


@pytest.mark.parametrize("gradient", ["implicit", "phantom", "truncated", "unrolled"])
@pytest.mark.parametrize("tol", [0, 1e-9])
def test_the_residual_after_each_iteration(gradient, tol):
    rates = torch.tensor([0.5, 0.25], dtype=torch.float64, requires_grad=True)
    solution = fixed_point(lambda y: rates * y + 1, torch.ones_like(rates), "picard", tol, 6, gradient)
    powers = rates.detach() ** torch.arange(1, 7)[:, None]
    torch.testing.assert_close(solution.residuals, powers * (1 - rates.detach()) / (1 - powers))
    assert torch.equal(solution.residuals[-1], solution.residual)


def test_the_jacobian_penalty_and_its_gradient_are_those_of_the_frobenius_norm():
    matrix = matrix_with("even", 0.5, 6).requires_grad_()
    start = torch.zeros(8000, 6, dtype=torch.float64)
    penalty = fixed_point(lambda y: y @ matrix + 1, start, jacobian_penalty=True).jacobian_penalty
    penalty.mean().backward()
    assert penalty.shape == (8000,)
    assert penalty.mean().item() == pytest.approx(matrix.square().sum().item() / 6, rel=0.03)
    assert (matrix.grad - matrix / 3).norm() < 0.05 * (matrix / 3).norm()


@torch.no_grad()
def test_the_jacobian_penalty_of_a_constant_map_is_zero_and_needs_no_graph():
    penalty = fixed_point(torch.ones_like, torch.zeros(2, 3), jacobian_penalty=True).jacobian_penalty
    assert penalty.tolist() == [0, 0] and not penalty.requires_grad
