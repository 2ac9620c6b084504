import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from attractor_data.puzzles.generators import mazes
from helpers import gradients
from modeling_attractor import AttractorGridConfig, grid_solving
from modeling_attractor.grid_puzzles import GOAL, WALL, as_text, distances_from
from puzzles import random_grid_model


@given(seed=st.integers(0, 10**6))
@torch.no_grad()
def test_with_the_right_costs_the_relaxation_is_the_distance_to_the_goal(seed):
    relaxation = random_grid_model("maze-relaxation", relaxation_channels=1).attractor.relaxation
    relaxation.source_log_costs.fill_(3)[GOAL] = 0
    relaxation.gate_log_costs.fill_(0)[WALL] = 3
    maze = torch.randint(3, (1, 7, 19), generator=torch.Generator().manual_seed(seed)) % 2
    maze[0, 3, 9] = GOAL
    solution, steps = relaxation(maze, 200), distances_from(maze == GOAL, maze != WALL)
    assert solution.converged.all() and solution.iterations == steps.max() + 1
    assert torch.equal(solution.value.view_as(maze), torch.where(steps < 0, -1e9, -1.0 - steps))


def test_the_gradient_matches_finite_differences_through_the_relaxation():
    model = random_grid_model("maze-relaxation", solver_tol=0, solver_max_iter=2, phantom_steps=2).double().train()
    ids, labels = (grid[None] for grid in next(mazes(0, 6, 6)))
    found = gradients(model, ids, labels=labels)
    for name in ("attractor.relaxation.source_log_costs", "attractor.relaxation.gate_log_costs"):
        weight = model.get_parameter(name).detach()
        direction = 1e-6 * torch.randn_like(weight)
        above, below = (
            torch.func.functional_call(model, {name: weight + step}, (ids, labels)).loss
            for step in (direction, -direction)
        )
        assert (found[name] * direction).sum().item() == pytest.approx((above - below).item() / 2, rel=1e-4)


@given(seed=st.integers(0, 10**6))
@torch.no_grad()
def test_the_flow_of_any_weights_settles_at_the_solution_of_its_linear_system(seed):
    torch.manual_seed(seed)
    model, ids = random_grid_model("maze-relaxation", hidden_size=1).double(), torch.randint(4, (1, 4, 5))
    flow = model.attractor.flow(ids, model.attractor.relaxation(ids, 99).value)
    source, units = flow(torch.zeros(1, 4, 5, 1)).flatten(), torch.eye(20, dtype=torch.float64)
    shares = (flow(units.view(20, 4, 5, 1)).flatten(1) - source).T
    assert (shares > -1e-12).all() and (shares.sum(0) < 1).all()
    state = model(ids, solver_tol=1e-12, solver_max_iter=2000).state
    torch.testing.assert_close(state.flatten(), torch.linalg.solve(units - shares, source))


def test_a_solve_counts_the_relaxation_and_stops_at_its_fixed_point_without_the_checker(monkeypatch):
    model, ids, calls = random_grid_model("maze-relaxation"), next(mazes(0, 6, 6)).question[None], []
    monkeypatch.setattr(grid_solving, "obeys_rules", lambda *_: torch.tensor([True]))
    solution = model.solve(ids, solver_max_iter=1, residual_observer=calls.append)
    assert solution.solver_converged and solution.solver_residual <= 1e-4 < calls[-3]
    assert solution.iterations == len(calls) + model.attractor.relaxation(ids, 99).iterations
    assert len(model.solve(ids, solver_max_iter=1, stop_when="solved").step_answers) == 1
    cut_short = model.solve(ids, solver_max_iter=1, solver_tol=1e9, max_calls=4)
    assert cut_short.iterations <= 4 and not cut_short.solver_converged


@pytest.mark.parametrize(
    ("ties", "turn"), [("down left right up", lambda t: t), ("up left right down", lambda t: t.flip(0))]
)
def test_a_generated_answer_follows_the_given_rule_for_ties(ties, turn):
    stream = mazes(3, 7, 7, ties)
    for question, answer in (map(turn, next(stream)) for _ in range(20)):
        to_goal = distances_from((question == GOAL)[None], (question != WALL)[None])[0]
        rows = [list(row) for row in as_text(question, "maze").split("\n")]
        r, c = divmod("".join(map("".join, rows)).index("S"), 7)
        while to_goal[r, c] > 1:
            near = [(r + 1, c), (r, c - 1), (r, c + 1), (r - 1, c)]
            r, c = next(p for p in near if min(p) >= 0 and max(p) < 7 and to_goal[p] == to_goal[r, c] - 1)
            rows[r][c] = "o"
        assert as_text(answer, "maze") == "\n".join(map("".join, rows))


def test_what_the_network_cannot_do_is_refused():
    with pytest.raises(ValueError, match="needs puzzle='maze'"):
        AttractorGridConfig.from_preset("maze-relaxation", puzzle="sudoku")
    with pytest.raises(ValueError, match="in some order"):
        next(mazes(0, 5, 5, "up down"))
