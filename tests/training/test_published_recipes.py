"""The recipes of TRM, HRM and the authors' puzzle code."""

import math

import pytest
import torch
from safetensors.torch import load_file

from attractor_hub import load_grid_model
from attractor_training.loop.adam_atan2 import AdamAtan2
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.puzzles import grid_config
from attractor_training.train import train
from helpers import SHARED, as_if_killed, needs_shared
from modeling_attractor import AttractorForGridReasoning
from puzzles import SMALL_NETWORK

SMALL = SMALL_NETWORK | {"data": "generated", "batch_puzzles": 2, "train_puzzles": 3, "eval_puzzles": 1}
SMALL |= {"num_hidden_layers": 1, "max_calls": 8, "warmup_steps": 0, "mixed_precision": "no", "sudoku_clues": 70}


@needs_shared
@pytest.mark.parametrize(("name", "folder"), [("trm-sudoku-7m", "trm"), ("authors-sudoku-7m", "attractor")])
def test_a_recipe_makes_the_model_that_a_reference_checkpoint_converts_to(name, folder):
    theirs, ours = load_grid_model(SHARED / "reference/grids" / folder).config, grid_config(load_recipe(name))
    different = {field for field, value in ours.to_dict().items() if value != theirs.to_dict()[field]}
    shrunk = {"hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers", "anderson_window"}
    assert different - {"dtype", "_name_or_path"} <= shrunk


MLP, ATTENTION, MIXER = 3 * 1536 * 512, 4 * 512**2, 3 * 512 * 97


@pytest.mark.parametrize(
    ("name", "in_layers", "calls"),
    [
        ("trm-sudoku-7m", 2 * (ATTENTION + MLP), 21),
        ("trm-mixer-sudoku-5m", 2 * (MIXER + MLP), 21),
        ("hrm-sudoku-27m", 8 * (ATTENTION + MLP), 6),
    ],
)
def test_the_sizes_follow_from_the_published_shapes(name, in_layers, calls):
    with torch.device("meta"):
        model = AttractorForGridReasoning(config := grid_config(load_recipe(name)))
    tables, prefix, halting = 2 * 11 * 512, 512, 513
    assert model.num_parameters() == in_layers + tables + prefix + halting and config.max_calls == 16 * calls


def test_adam_atan2_follows_its_formula_at_any_scale_of_the_gradient():
    grads, expected, mean, square = [0.3, -0.1, 0.2], 1.0, 0.0, 0.0
    for step, grad in enumerate(grads, 1):
        mean, square = 0.9 * mean + 0.1 * grad, 0.95 * square + 0.05 * grad**2
        expected = 0.95 * expected - 0.1 / (1 - 0.9**step) * math.atan(mean / math.sqrt(square / (1 - 0.95**step)))
    weight = torch.nn.Parameter(torch.ones(3))
    optimizer = AdamAtan2([{"params": [weight], "weight_decay": 0.5}], (0.9, 0.95), lr=0.1)
    for grad in grads:
        weight.grad = grad * torch.tensor([1, 1e-12, 0])
        optimizer.step()
    assert weight.tolist() == pytest.approx([expected, expected, 0.95**3])


def test_the_prefix_moves_by_its_sign_and_the_average_by_a_constant_share(tmp_path):
    train(load_recipe("trm-sudoku-7m", **SMALL, max_steps=1, prefix_learning_rate=0.5, ema_decay=0.99), tmp_path)
    prefix = load_file(tmp_path / "model.safetensors")["attractor.prefix.weight"]
    torch.testing.assert_close(prefix.abs(), torch.full_like(prefix, 0.5 * (1 - 0.99)))


@pytest.mark.parametrize("name", ["trm-mixer-sudoku-5m", "authors-sudoku-7m"])
def test_it_resumes_bit_for_bit(name, tmp_path):
    recipe = load_recipe(name, **SMALL, max_steps=4, save_steps=2)
    train(recipe, tmp_path)
    unbroken = load_file(tmp_path / "model.safetensors")
    as_if_killed(tmp_path)
    train(recipe, tmp_path)
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), unbroken, rtol=0, atol=0)
