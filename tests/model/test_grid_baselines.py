import pytest
import torch
from torch.nn import functional as F

from helpers import gradients, relative_error
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig
from puzzles import random_grid_model


def trm(low, high, x, z, y):
    for cycle in range(3):
        with torch.set_grad_enabled(cycle == 2):
            for _ in range(4):  # on mazes
                z = low(z + y + x)
            y = low(y + z)
    return y


def hrm(low, high, x, z, y):
    with torch.no_grad():
        z = low(low(z + y + x) + y + x)
        y = high(y + z)
        z = low(z + y + x)
    return high(y + low(z + y + x))


def transformer(low, high, x, z, y):
    return low(x + z)


@pytest.mark.parametrize(
    ("preset", "by_the_book", "calls"),
    [("trm-maze-7m", trm, 15), ("hrm-maze-27m", hrm, 6), ("transformer-maze-27m", transformer, 1)],
)
def test_a_step_and_its_gradient_follow_the_published_loop(preset, by_the_book, calls):
    model = random_grid_model(preset, cross_entropy="softmax", halting_weight=0).double().train()
    ids, labels = torch.randint(4, (2, 2, 5, 5))
    found = gradients(model, ids, labels=labels)
    model.zero_grad()
    network, x = model.attractor, model.attractor.embed(ids)
    low, high = (network.as_function(layers, x, 1.0) for layers in (network.layers, network.answer_layers))
    logits = network.head(by_the_book(low, high, x, model.start[0].expand_as(x), model.start[-1].expand_as(x)))
    F.cross_entropy(logits.flatten(0, 2), labels.flatten()).backward()

    expected = {f"attractor.{name}": weight.grad for name, weight in network.named_parameters()}
    assert "start" not in found and relative_error({name: found[name] for name in expected}, expected) < 1e-9
    torch.testing.assert_close((output := model(ids)).logits, logits)
    assert output.solver_iterations.tolist() == [calls] * 2


@pytest.mark.parametrize(
    ("preset", "millions"), [("trm-sudoku-7m", 6.8), ("hrm-sudoku-27m", 27.3), ("transformer-sudoku-27m", 27.3)]
)
def test_the_sizes_are_the_papers(preset, millions):
    with torch.device("meta"):
        model = AttractorForGridReasoning(AttractorGridConfig.from_preset(preset))
    assert round(model.num_parameters() / 1e6, 1) == millions


def test_a_fixed_start_is_random_and_is_saved(tmp_path):
    model = random_grid_model("hrm-maze-27m")
    model.save_pretrained(tmp_path)
    assert model.start.std() > 0.5 and torch.equal(
        AttractorForGridReasoning.from_pretrained(tmp_path).start, model.start
    )


@pytest.mark.parametrize("preset", ["sudoku-7m", "trm-sudoku-7m", "hrm-sudoku-27m", "sudoku-cpu", "maze-relaxation"])
def test_no_budget_is_passed_however_small(preset):
    model = random_grid_model(preset, num_hidden_layers=1, **{"hidden_size": 1} if "maze" in preset else {})
    ids, ran = torch.randint(4, (1, 9, 9)), []
    for layer in getattr(model.attractor, "layers", []), getattr(model.attractor, "answer_layers", []):
        [each.register_forward_hook(lambda *_: ran.append(1)) for each in layer]
    for budget in (2, 3, 5, 8, 13, 20):
        ran.clear()
        counted = int(model.solve(ids, max_calls=budget, stop_when_solved=False).iterations)
        assert budget / 2 < counted <= budget and len(ran) == (0 if "maze" in preset else counted)
