import json
from unittest.mock import patch

import pytest
import torch
from transformers import AutoModel, AutoProcessor

from forks import python
from helpers import WITHOUT_OUR_PACKAGES, gradients, relative_error
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig, AttractorGridProcessor
from modeling_attractor.gradients import GRADIENTS
from modeling_attractor.modeling_attractor_grid import stablemax_logits
from puzzles import MAZE, MAZE_ANSWER, random_grid_model, sudoku_texts

PRESETS = ["sudoku-7m", "maze-7m", "sudoku-cpu", "maze-cpu"]
FIXED_POINTS = ["joint", "latent", "single"]
SHORT = {"solver_max_iter": 3, "phantom_steps": 2}


def batch(preset):
    puzzle = preset.partition("-")[0]
    mazes = [("\n".join(MAZE[::step]), "\n".join(MAZE_ANSWER[::step])) for step in (1, -1)]
    texts = zip(*(sudoku_texts()[:2] if puzzle == "sudoku" else mazes), strict=True)
    return [AttractorGridProcessor(puzzle)(list(part)).input_ids for part in texts]


@pytest.mark.parametrize("puzzle", ["sudoku", "maze"])
@pytest.mark.parametrize(("size", "millions"), [("7m", 6.8), ("27m", 27.3)])
def test_the_papers_presets_have_its_parameter_counts(puzzle, size, millions):
    with torch.device("meta"):
        model = AttractorForGridReasoning(AttractorGridConfig.from_preset(f"{puzzle}-{size}"))
    assert round(model.num_parameters() / 1e6, 1) == millions


@pytest.mark.parametrize("fixed_point", FIXED_POINTS)
@torch.no_grad()
def test_a_step_follows_the_equations_and_counts_its_calls(fixed_point):
    settings = {"solver": "picard", "solver_tol": 0, "latent_cycles": 2, "phantom_damping": 0.25, **SHORT}
    model, (ids, _) = random_grid_model("maze-7m", fixed_point=fixed_point, **settings).double(), batch("maze")
    x = model.attractor.embed(ids)
    network, calls = model.attractor.as_function(model.attractor.layers, x, 1.0), []

    def n(latent):
        calls.append(1)
        return network(latent)

    z, y = (model.start[index].expand_as(x) for index in (0, -1))
    for _ in range(2 if fixed_point == "latent" else 1):
        for share in (1, 1, 1, 0.25, 0.25):
            new_z = n(z + x if fixed_point == "single" else z + y + x)
            y = y.lerp(n(y + new_z), share) if fixed_point == "joint" else y
            z = z.lerp(new_z, share)
        y = {"latent": lambda: n(y + z), "joint": lambda: y, "single": lambda: z}[fixed_point]()  # noqa: B023
    output = model(ids)
    torch.testing.assert_close(output.logits, model.attractor.head(y))
    assert output.solver_iterations.tolist() == [len(calls)] * 2 == [model.config.most_step_calls(3)] * 2


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("fixed_point", FIXED_POINTS)
def test_every_mode_gives_the_same_value_and_a_gradient_to_every_parameter(preset, fixed_point):
    model = random_grid_model(preset, fixed_point=fixed_point, halting_weight=0.5, adjoint_max_iter=3, **SHORT).train()
    ids, labels = batch(preset)
    with torch.no_grad():
        expected = model(ids).logits
    for model.config.gradient in GRADIENTS:
        torch.testing.assert_close(model(ids).logits, expected)
        for bfloat16 in (False, True) if model.config.gradient == "phantom" else (False,):
            with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
                loss = model(ids, labels=labels).loss
            found = dict(
                zip(dict(model.named_parameters()), torch.autograd.grad(loss, model.parameters()), strict=True)
            )
            learns_start = model.config.gradient in ("phantom", "truncated", "unrolled")
            assert all(
                g.isfinite().all() and (g.any() or (n == "start" and not learns_start)) for n, g in found.items()
            )


@pytest.mark.parametrize(("mode", "settings"), [("unrolled", SHORT), ("implicit", {"solver_max_iter": 200})])
def test_the_exact_gradients_match_finite_differences(mode, settings):
    exact = {"solver_tol": 0 if mode == "unrolled" else 1e-13, "adjoint_tol": 1e-13, "adjoint_max_iter": 200}
    model = random_grid_model("maze-7m", gradient=mode, fixed_point="single", **exact, **settings).double()
    with torch.no_grad():
        model.attractor.embed_tokens.weight *= 3  # the input outweighs the state, so the map contracts
    ids, labels = batch("maze")
    found = gradients(model, ids, labels=labels)
    direction = {name: torch.randn_like(weight) for name, weight in model.named_parameters()}

    def loss_at(step):
        moved = {name: weight.detach() + step * direction[name] for name, weight in model.named_parameters()}
        return torch.func.functional_call(model, moved, (ids, labels)).loss.item()

    slope = sum((found[name] * direction[name]).sum() for name in found).item()
    assert slope == pytest.approx((loss_at(1e-6) - loss_at(-1e-6)) / 2e-6, rel=1e-5)


def test_the_phantom_gradient_is_that_of_the_last_passes():
    model, (ids, labels) = random_grid_model("maze-cpu", solver_tol=0, **SHORT).double(), batch("maze")
    phantom = gradients(model, ids, labels=labels)
    model.config.phantom_steps = 1
    state = model(ids, solver_max_iter=2).state
    model.config.update({"gradient": "unrolled", "solver_max_iter": 1})
    unrolled = gradients(model, ids, labels=labels, state=state)
    names = [name for name in phantom if name.startswith("attractor")]
    assert relative_error({n: phantom[n] for n in names}, {n: unrolled[n] for n in names}) < 1e-10


def test_the_jacobian_penalty_enters_the_training_loss_only():
    model, (ids, labels) = random_grid_model("maze-7m", jacobian_penalty=1.0, **SHORT), batch("maze")
    plain = model(ids, labels=labels).loss
    assert model.train()(ids, labels=labels).loss > plain + 1e-3
    model.config.jacobian_penalty = 0
    torch.testing.assert_close(model(ids, labels=labels).loss, plain)


@torch.no_grad()
def test_the_untrained_map_of_8_layers_is_chaotic_unless_its_branches_start_small():
    def moved_by_a_nudge(scale):
        shape = {"hidden_size": 128, "intermediate_size": 256, "attractor_output_scale": scale}
        model = AttractorForGridReasoning(AttractorGridConfig.from_preset("maze-27m", **shape)).double()
        ids, state = batch("maze")[0][:1], torch.randn(1, 2, 5, 5, 128, dtype=torch.float64)
        nudge = 1e-9 * torch.randn_like(state)
        return (model(ids, state=state + nudge).state - model(ids, state=state).state).norm() / nudge.norm()

    assert moved_by_a_nudge(1) > 100 and moved_by_a_nudge(0.1) < 1


def test_stablemax_is_linear_above_zero_and_reciprocal_below():
    scores = torch.tensor([1 / 4, 1, 3])
    torch.testing.assert_close(stablemax_logits(torch.tensor([-3.0, 0, 2])).softmax(0), scores / scores.sum())


@pytest.mark.parametrize("preset", PRESETS)
def test_a_puzzle_does_not_depend_on_the_rest_of_its_batch(preset):
    model, (ids, _) = random_grid_model(preset, solver_tol=0.05, noise=0.3, max_calls=80).double(), batch(preset)
    together, alone = model.solve(ids), model.solve(ids[1:])
    assert together.answers[1].equal(alone.answers[0]) and together.iterations[1] == alone.iterations[0] <= 80
    torch.testing.assert_close(together.solver_residual[1], alone.solver_residual[0])


def test_a_fresh_row_starts_again_and_the_others_go_on():
    model, (ids, _) = random_grid_model("maze-7m", solver_tol=0, **SHORT), batch("maze")
    first = model(ids)
    mixed = model(ids, state=first.state, fresh=torch.tensor([True, False])).logits
    torch.testing.assert_close(mixed, torch.stack([first.logits[0], model(ids, state=first.state).logits[1]]))
    assert not torch.allclose(mixed[1], first.logits[1])


def test_the_local_sudoku_network_treats_all_digits_and_bands_alike():
    model, (ids, _) = random_grid_model("sudoku-cpu", **SHORT).double(), batch("sudoku")
    relabel = torch.tensor([0, *range(9, 0, -1)])
    moved = model(relabel[ids].roll(3, dims=1)).logits
    torch.testing.assert_close(moved, model(ids).logits.roll(3, dims=1)[..., relabel])


def test_solve_reports_the_calls_it_made_and_restarts_on_time():
    model, (ids, _) = random_grid_model("sudoku-cpu", solver_tol=0, **SHORT), batch("sudoku")
    layer = model.attractor.layers[0]
    with patch.object(layer, "forward", wraps=layer.forward) as counted:
        solution = model.solve(ids, max_calls=24, noise=1.0, restart_steps=2)
    assert solution.iterations.tolist() == [counted.call_count] * 2 == [20] * 2 and not solution.solved.any()
    first, second, third, fourth = solution.step_answers
    assert first.equal(third) and not second.equal(fourth)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda model, ids: model(ids.flatten(1)), r"must be \(batch, 9, 9\)"),
        (lambda model, ids: model.solve(ids, max_calls=0), "max_calls must be above 0"),
        (lambda model, ids: model.solve(ids, noise=-1.0), "noise must be 0 or more"),
        (lambda model, ids: model.solve(ids, solver="newton"), "Unknown solver"),
        (lambda *_: AttractorGridConfig(puzzle="kakuro"), "Unknown puzzle"),
        (lambda *_: AttractorGridConfig.from_preset("sudoku-7m", fixedpoint="joint"), "Did you mean 'fixed_point'"),
        (lambda *_: AttractorGridProcessor("maze")(["S  G", "\n".join(MAZE)]), "all of one size"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(ValueError, match=message):
        action(random_grid_model("sudoku-cpu"), batch("sudoku")[0])


def test_a_saved_folder_loads_through_the_auto_classes_with_and_without_our_package(tmp_path):
    model, (ids, _) = random_grid_model("maze-7m"), batch("maze")
    model.save_pretrained(tmp_path / "model")
    AttractorGridProcessor("maze").save_pretrained(tmp_path / "model")
    expected = model(ids[:1]).logits
    assert AutoProcessor.from_pretrained(tmp_path / "model").decode(ids[0]) == "\n".join(MAZE)
    loaded = AutoModel.from_pretrained(tmp_path / "model").state_dict()
    assert all(weight.equal(loaded[name]) for name, weight in model.state_dict().items())
    script = f"""{WITHOUT_OUR_PACKAGES}
from transformers import AutoModel, AutoProcessor
model = AutoModel.from_pretrained("model", trust_remote_code=True)
processor = AutoProcessor.from_pretrained("model", trust_remote_code=True)
print(model(**processor({"".join(MAZE)!r})).logits.tolist())
"""
    printed = python("-c", script, cwd=tmp_path)
    torch.testing.assert_close(torch.tensor(json.loads(printed)), expected)
