from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from modeling_attractor.solver import SolverSettings, iterate, prefix_sum, rounding_floor

METHODS = ["anderson", "picard", "broyden"]


def causal_linear_map(seed, radius, batch=2, length=6, width=5):
    """y ↦ b + (running mean of y) A, with its fixed point in closed form."""
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.randn(width, width, generator=generator, dtype=torch.float64)
    matrix *= radius / torch.linalg.matrix_norm(matrix, 2)
    bias = torch.randn(batch, length, width, generator=generator, dtype=torch.float64)
    mean = torch.ones(length, length, dtype=torch.float64).tril() / torch.arange(1, length + 1)[:, None]
    system = torch.eye(length * width) - torch.kron(mean, matrix.T.contiguous())
    exact = torch.linalg.solve(system, bias.flatten(1).T).T.reshape(bias.shape)
    return (lambda y: bias + mean @ y @ matrix), bias, exact


@given(
    seed=st.integers(0, 10**6),
    radius=st.floats(0.05, 0.9),
    method=st.sampled_from(METHODS),
    window=st.integers(1, 6),
    beta=st.floats(0.6, 1.0),
)
def test_finds_the_closed_form_fixed_point_of_a_contraction(seed, radius, method, window, beta):
    fn, start, exact = causal_linear_map(seed, radius)
    solution = iterate(fn, start, SolverSettings(method, tol=1e-11, max_iter=600, window=window, beta=beta))
    assert solution.converged.all()
    torch.testing.assert_close(solution.value, exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 10**6), cap=st.integers(0, 12), tol=st.sampled_from([0, 1e-1, 1e-3]), cut=st.integers(1, 5))
def test_later_positions_and_other_rows_change_nothing(method, seed, cap, tol, cut):
    fn, start, _ = causal_linear_map(seed, 0.9)
    other = start.clone()
    other[0, cut:] += 3
    other[1] *= -2
    first, second = (iterate(fn, y, SolverSettings(method, tol, cap)) for y in (start, other))
    torch.testing.assert_close(first.value[0, :cut], second.value[0, :cut], rtol=0, atol=1e-12)
    assert torch.equal(first.iterations[0, :cut], second.iterations[0, :cut])


@pytest.mark.parametrize("beta", [1.0, 0.7])
def test_iterates_follow_the_prefix_anderson_formula(beta):
    fn, y, _ = causal_linear_map(3, 0.9, batch=1)
    traced = iterate(fn, y, SolverSettings(tol=0, max_iter=7, window=3, beta=beta), trace=True)
    points, images = [], []
    for count in range(1, 8):
        points, images = [*points, y[0]][-3:], [*images, fn(y)[0]][-3:]
        torch.testing.assert_close(traced.iterates[count, 0], images[-1])
        ys, fs = torch.stack(points, 1), torch.stack(images, 1)
        y = torch.empty_like(y)
        for t in range(y.shape[1]):
            gram = sum(g @ g.T for g in (fs - ys)[: t + 1])
            alpha = torch.linalg.inv(gram + 1e-4 * gram[-1, -1] * torch.eye(len(gram))).sum(1)
            y[0, t] = alpha / alpha.sum() @ (beta * fs[t] + (1 - beta) * ys[t])


def test_broydens_iterates_are_those_of_his_dense_update():
    matrix, bias = 0.4 * torch.randn(5, 5, dtype=torch.float64), torch.randn(5, dtype=torch.float64)

    def fn(y):
        return (y @ matrix + bias).tanh()

    traced = iterate(fn, bias[None, None], SolverSettings("broyden", 0, 7), trace=True).iterates[1:, 0, 0]
    y, jacobian = bias, -torch.eye(5, dtype=torch.float64)  # of F(y) - y
    for image in traced:
        torch.testing.assert_close(image, fn(y))
        move = -torch.linalg.solve(jacobian, fn(y) - y)
        change = fn(y + move) - fn(y) - move
        y, jacobian = y + move, jacobian + torch.outer(change - jacobian @ move, move) / (move @ move)


def test_anderson_needs_far_fewer_passes_on_a_slow_contraction():
    target = torch.randn(1, 4, 8)
    rates = torch.linspace(0.9, 0.97, 8)
    passes = {
        method: iterate(lambda y: target + rates * y, target, SolverSettings(method, 1e-4, 500)).iterations.max()
        for method in METHODS
    }
    assert 4 * passes["anderson"] < passes["picard"]


def test_a_token_that_is_done_before_later_ones_stays_put():
    rates = torch.tensor([0.1, 0.5]).view(1, 2, 1)
    solution = iterate(lambda y: 1 + rates * y, torch.ones(1, 2, 1), SolverSettings("picard", 2e-3), trace=True)
    # Pass k moves y by rate^k, from y = (1 - rate^k) / (1 - rate).
    assert solution.iterations.tolist() == [[3, 8]]
    torch.testing.assert_close(solution.value.flatten(), torch.tensor([1.111, 2 - 0.5**8]))
    assert (solution.iterates[3:, 0, 0] == solution.value[0, 0]).all()


@pytest.mark.parametrize(
    ("tol", "least", "cap", "passes"), [(0, 0, 9, 9), (1.0, 4, 9, 4), (1.0, 6, 2, 2), (1.0, 6, 0, 0)]
)
def test_the_cap_wins_over_the_minimum_and_no_tolerance_runs_to_it(tol, least, cap, passes):
    calls = []
    settings = SolverSettings(tol=tol, max_iter=cap, min_iter=least)
    solution = iterate(lambda y: calls.append(1) or torch.ones_like(y), torch.ones(1, 2, 3), settings)
    assert len(calls) == passes
    assert (solution.iterations == passes).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize("constant", [0.0, 2.0])
@pytest.mark.parametrize("start", [0.0, 2.0])
def test_constant_maps_and_starts_on_the_fixed_point_stay_finite(method, tol, constant, start):
    settings = SolverSettings(method, tol, max_iter=12, min_iter=8)
    solution = iterate(lambda y: torch.full_like(y, constant), torch.full((2, 3, 4), start), settings)
    assert (solution.value == constant).all()
    assert solution.converged.all() and (solution.residual == 0).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fn", [lambda y: y * y + 1, lambda y: y + 1, torch.exp, lambda y: y * torch.nan])
def test_a_map_without_a_fixed_point_is_reported_not_raised(method, fn):
    solution = iterate(lambda y: fn(y), torch.rand(2, 3, 4) + 1, SolverSettings(method, 1e-6, 40), floor=2e-6)
    assert not solution.converged.any()


def relay(seed, length, restart):
    """Each token takes its predecessor's value, permuted. So it is almost still until the first one's news arrives."""
    generator = torch.Generator().manual_seed(seed)
    orders = torch.rand(1, length, 4, generator=generator).argsort(dim=-1)
    news = torch.randn(1, length, 4, generator=generator, dtype=torch.float64)
    index = torch.arange(length)[None]
    opens = ((index == 0) | (index == restart))[..., None]

    def fn(y):
        return torch.where(opens, 1 + news, y.roll(1, dims=1).gather(2, orders) + 1e-7 * news)

    exact = start = torch.ones_like(news)
    for _ in range(length):
        exact = fn(exact)
    return fn, start, exact, torch.where(index >= restart, restart, 0)


@given(
    seed=st.integers(0, 10**6),
    length=st.integers(2, 12),
    restart=st.integers(0, 12),
    cap=st.integers(1, 60),
    tol=st.sampled_from([1e-5, 1e-3, 3e-2]),
    method=st.sampled_from(METHODS),
)
def test_a_converged_token_is_at_the_fixed_point_of_a_random_causal_map(seed, length, restart, cap, tol, method):
    fn, start, exact, starts = relay(seed, length, restart)
    solution = iterate(fn, start, SolverSettings(method, tol, cap), document_starts=starts)
    errors = (solution.value - exact).norm(dim=-1) / exact.norm(dim=-1)
    assert (errors[solution.converged] <= 2 * length * tol).all()
    for document in (solution.iterations[0, :restart], solution.iterations[0, restart:]):
        assert (document.diff() >= 0).all()
    if method == "picard" and cap > length:
        assert solution.converged.all()


@pytest.mark.parametrize("tol", [0, 1e-3])
def test_at_the_cap_a_still_token_behind_a_moving_one_is_not_converged(tol):
    first = torch.tensor([True] + [False] * 5).view(1, 6, 1)
    settings = SolverSettings("picard", tol, 3)
    solution = iterate(lambda y: torch.where(first, 2.0, y.roll(1, dims=1)), torch.ones(1, 6, 1), settings)
    assert solution.residual.tolist() == [[0, 0, 1, 0, 0, 0]]
    assert solution.converged.tolist() == [[True, True, False, False, False, False]]


@given(lengths=st.lists(st.integers(1, 9), min_size=1, max_size=5))
def test_prefix_sums_start_afresh_and_let_nothing_through(lengths):
    parts = [torch.randn(1, length, 2, dtype=torch.float64) for length in lengths]
    parts[0][0, -1] = torch.nan
    starts = torch.tensor([[sum(lengths[:n]) for n, length in enumerate(lengths) for _ in range(length)]])
    expected = torch.cat([part.cumsum(1) for part in parts], dim=1)
    torch.testing.assert_close(prefix_sum(torch.cat(parts, dim=1), starts), expected, equal_nan=True)


def test_a_non_finite_token_leaves_the_others_to_converge():
    poison = torch.tensor([1.0, torch.nan, 1.0]).view(1, 3, 1)
    solution = iterate(lambda y: poison + 0.5 * y, torch.ones(1, 3, 4), SolverSettings(tol=1e-5))
    assert solution.converged.tolist() == [[True, False, True]]


def test_padding_is_neither_solved_nor_heard():
    target = torch.randn(1, 5, 4)
    real = torch.tensor([[False, False, True, True, True]])
    settings = SolverSettings(tol=0, max_iter=4)
    padded = iterate(lambda y: target + y.sin() / 2, target, settings, is_token=real)
    alone = iterate(lambda y: target[:, 2:] + y.sin() / 2, target[:, 2:], settings)
    torch.testing.assert_close(padded.value[:, 2:], alone.value)
    assert padded.iterations.tolist() == [[0, 0, 4, 4, 4]]


def test_slow_progress_far_above_the_floor_is_not_taken_for_rounding():
    floor = rounding_floor(torch.float32, torch.device("cpu"))
    solution = iterate(lambda y: 1 + 0.99 * y, torch.ones(1, 1, 4), SolverSettings("picard", 1e-6, 50), floor=floor)
    assert solution.iterations == 50 and not solution.converged


def test_noise_that_the_first_looks_miss_is_found_by_a_later_one():
    calls = []

    def fn(y):
        calls.append(1)
        is_nudged = (y - y.round(decimals=1)).abs().max() > 1e-4
        # It swings between 1 and 1.1, and is flat around both for the looks at passes 8 and 16.
        return 1.1 - 0.1 * (y > 1.05) + 0.05 * (is_nudged and len(calls) > 24)

    solution = iterate(fn, torch.ones(1, 1, 4), SolverSettings("picard", 1e-6, 64), probe=True)
    assert solution.at_floor and 24 < solution.iterations < 32


def test_the_floor_follows_the_precision_of_the_products(monkeypatch):
    cpu, cuda = torch.device("cpu"), torch.device("cuda")
    with torch.autocast("cpu", torch.bfloat16):
        assert rounding_floor(torch.float32, cpu) == rounding_floor(torch.bfloat16, cpu) > 1e-3
    assert rounding_floor(torch.float32, cuda) < 1e-5
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision="tf32"))
    assert rounding_floor(torch.float32, cuda) > 1e-3 > rounding_floor(torch.float32, cpu)
