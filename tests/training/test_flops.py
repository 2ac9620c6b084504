import pytest
import torch

from attractor_training.loop.counters import allocated_peak, counted_flops
from attractor_training.tasks.flops import attractor_flops, baseline_flops, grid_flops
from helpers import random_baseline, random_model
from modeling_attractor.gradients import GRADIENTS
from puzzles import random_grid_model

# The counter sees attention's masked half too, which is the causal half of twice the length.
ROWS, LENGTH = 2, 16


def counted_pass(model, *arguments, **options):
    outputs = []

    def work():
        outputs.append(model.train()(*arguments, **options))
        outputs[0].loss.backward()

    return counted_flops(work), outputs[0]


@pytest.mark.parametrize("mode", GRADIENTS)
@pytest.mark.parametrize(
    "extras", [{}, {"injection": "concat", "num_attractor_layers": 2, "proposal_loss_weight": 0.1}]
)
def test_an_attractor_models_count_is_torchs(mode, extras):
    model, ids = random_model(gradient=mode, adjoint_tol=1e-3, **extras), torch.randint(40, (ROWS, LENGTH))
    solver = {"solver": "picard", "solver_tol": 0, "solver_max_iter": 4}
    counted, output = counted_pass(model, ids, labels=ids, skip_logits=True, **solver)
    adjoint = int(output.adjoint_iterations) if mode == "implicit" else 0
    assert (
        ids.numel() * attractor_flops(model.model.attractor, 2 * LENGTH, 4, adjoint, reuses_last_iteration=True)
        == counted
    )


def test_a_solve_that_stops_is_counted_by_the_iterations_it_ran():
    model, ids = random_model(gradient="one_step", solver_tol=1e-4), torch.randint(40, (1, 1))
    counted, output = counted_pass(model, ids, shift_labels=ids)
    assert 1 < (iterations := int(output.solver_iterations)) < model.config.solver_max_iter
    assert attractor_flops(model.model.attractor, 2, iterations, 0, reuses_last_iteration=False) == counted


@pytest.mark.parametrize("name", ["transformer", "parcae"])
def test_a_baselines_count_is_torchs(name):
    model, ids = random_baseline(name), torch.randint(40, (8, LENGTH))
    counted, output = counted_pass(model, ids, labels=ids, skip_logits=True)
    loops = torch.zeros(1) if output.loops is None else output.loops.double()
    each = baseline_flops(model.config, 2 * LENGTH, loops.mean().item(), loops.clamp_max(4).mean().item())
    assert ids.numel() * each == counted


@pytest.mark.parametrize(
    "preset", ["sudoku-7m", "sudoku-cpu", "maze-cpu", "trm-sudoku-7m", "hrm-sudoku-27m", "transformer-sudoku-27m"]
)
def test_a_grid_models_count_is_near_torchs(preset):
    """It leaves out the halting head, and takes no account of the few gradients that autograd can skip."""
    model, ids = random_grid_model(preset, solver_tol=0), torch.randint(1, 4, (ROWS, 9, 9))
    counted, output = counted_pass(model, ids, labels=ids)
    assert ROWS * grid_flops(model, 81, int(output.solver_iterations[0])) == pytest.approx(counted, rel=0.02)


@pytest.mark.parametrize("mixer", [{}, {"network": "mixer", "mixer_positions": 97, "mixer_intermediate_size": 40}])
def test_a_prefix_and_a_mixer_are_counted(mixer):
    model = random_grid_model("trm-sudoku-7m", prefix_positions=16, padding_token=True, **mixer)
    counted, _ = counted_pass(model, ids := torch.randint(1, 4, (ROWS, 9, 9)), labels=ids)
    assert ROWS * grid_flops(model, 81, 21) == pytest.approx(counted, rel=0.02)


def test_the_memory_peak_is_of_what_lives_at_once():
    def work():
        for _ in range(3):
            torch.ones(1000).add(1)

    assert allocated_peak(work, torch.device("cpu")) == pytest.approx(2 * 4000, abs=16)
