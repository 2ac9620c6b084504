"""The truncated gradient and the residual penalty, for text and for grids."""

import pytest
import torch
from transformers import Trainer, TrainingArguments

from attractor_training.loop.counters import allocated_peak
from attractor_training.loop.description import compile_layers
from helpers import all_blocks, gradients, random_model, relative_error
from modeling_attractor.attention import Context
from modeling_attractor.gradients import GRADIENTS
from puzzles import random_grid_model

DEEP = {"gradient": "truncated", "truncated_steps": 3, "residual_penalty": 0.7}


@pytest.fixture
def ids():
    return torch.randint(40, (4, 9))


@pytest.fixture
def mazes():
    return torch.randint(4, (4, 5, 5))


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"solver": "picard"},
        {"injection": "none", "solver_tol": 0.1},
        {"solver_init": "zero", "num_attractor_layers": 2},
        {"solver_block_size": 4, "sliding_window": 3},
        {"solver_tol": 0, "solver_max_iter": 5},
    ],
    ids=str,
)
def test_truncated_is_unrolled_when_its_steps_cover_the_solve(ids, variant):
    model = random_model(gradient="unrolled", residual_penalty=0.7, **variant).double().train()
    expected = gradients(model, ids, labels=ids)
    model.config.update({"gradient": "truncated", "truncated_steps": int(model(ids).solver_iterations.max())})
    assert relative_error(gradients(model, ids, labels=ids), expected) < 1e-9
    model.config.truncated_steps = 1
    assert relative_error(gradients(model, ids, labels=ids), expected) > 1e-3


@pytest.mark.parametrize("use_cache", [False, True])
def test_the_loss_and_gradient_are_those_of_the_last_passes_written_out(ids, use_cache):
    model = random_model(**DEEP, solver="picard", solver_tol=0, solver_max_iter=5).double().train()
    actual = gradients(model, ids, shift_labels=ids, use_cache=use_cache)
    model.zero_grad()
    proposal = value = model(ids, output_hidden_states=True).hidden_states[-2]
    context = Context.build(model.config, proposal, None, None, None)
    for index in range(5):
        point = value.detach() if index == 2 else value
        value = model.model.attractor.map(point, proposal, context)
    loss = torch.nn.functional.cross_entropy(model.lm_head(model.model.norm(value)).mT, ids)
    loss = loss + 0.7 * ((value - point).square().sum(-1) / point.square().sum(-1)).mean()
    loss.backward()
    torch.testing.assert_close(model(ids, shift_labels=ids).loss, loss)
    assert relative_error(actual, {name: weight.grad for name, weight in model.named_parameters()}) < 1e-10


@pytest.mark.parametrize("mode", GRADIENTS)
def test_the_penalty_is_the_mean_squared_residual_in_training_only(ids, mode):
    model = random_model(gradient=mode, solver_tol=0, solver_max_iter=2).double().train()
    plain, plain_gradients = model(ids, labels=ids), gradients(model, ids, labels=ids)
    model.config.residual_penalty = 30.0
    output = model(ids, labels=ids)
    torch.testing.assert_close(output.loss, plain.loss + 30 * plain.solver_residual[:, :-1].square().mean())
    assert relative_error(gradients(model, ids, labels=ids), plain_gradients) > 1e-3
    assert model.eval()(ids, labels=ids).loss == plain.loss


def test_one_label_at_the_end_asks_for_a_fixed_point_at_every_real_token(ids):
    model = random_model(**DEEP, solver_tol=0, solver_max_iter=2).double().train()
    labels, mask = ids.masked_fill(torch.arange(9) != 6, -100), (torch.arange(9) >= 2).expand(4, 9)
    output = model(ids, attention_mask=mask, shift_labels=labels)
    torch.testing.assert_close(output.auxiliary_loss, 0.7 * output.solver_residual[:, 2:7].square().mean())


@pytest.mark.parametrize("tol", [0, 1e-30])
@pytest.mark.parametrize("solver", ["anderson", "picard"])
def test_memory_does_not_grow_with_the_passes_before(solver, tol):
    model = random_model(gradient="truncated", residual_penalty=1, solver=solver, solver_tol=tol).train()
    ids = torch.randint(40, (4, 32))

    def peak(passes):
        budget = {"solver_max_iter": passes, "solver_min_iter": passes}
        return allocated_peak(lambda: gradients(model, ids, labels=ids, **budget), model.device)

    assert peak(64) < 1.05 * peak(8)


@pytest.mark.parametrize("block", [0, 4])
def test_a_rows_gradient_does_not_depend_on_when_the_others_stop(ids, block):
    model = random_model(**DEEP, solver_tol=1e-7, solver_block_size=block).double().train()
    assert len(model(ids).solver_iterations.unique()) > 1
    rows = [gradients(model, row[None], labels=row[None], num_items_in_batch=32) for row in ids]
    summed = {name: sum(row[name] for row in rows) for name in rows[0]}
    assert relative_error(summed, gradients(model, ids, labels=ids)) < 1e-8


@pytest.mark.parametrize("fixed_point", ["joint", "latent", "single"])
@pytest.mark.parametrize("tol", [0, 0.3])
def test_for_grids_too_truncated_is_unrolled_when_it_covers_the_step(mazes, fixed_point, tol):
    settings = {"solver_tol": tol, "solver_min_iter": 1, "solver_max_iter": 4, "phantom_steps": 2, "latent_cycles": 2}
    model = random_grid_model("maze-7m", fixed_point=fixed_point, jacobian_penalty=0, residual_penalty=1, **settings)
    model.double().train().config.gradient = "unrolled"
    expected = gradients(model, mazes, labels=mazes)
    model.config.update({"gradient": "truncated", "truncated_steps": 12 if fixed_point == "latent" else 6})
    assert relative_error(gradients(model, mazes, labels=mazes), expected) < 1e-9
    model.config.truncated_steps = 3
    assert relative_error(gradients(model, mazes, labels=mazes), expected) > 1e-3


@pytest.mark.parametrize("steps", [1, 3, 5])
def test_for_grids_truncated_counts_its_steps_back_from_the_last_pass(mazes, steps):
    model = random_grid_model("maze-cpu", solver_tol=0, solver_max_iter=7 - steps, phantom_steps=steps).double()
    expected = gradients(model, mazes, labels=mazes)
    model.config.update({"gradient": "truncated", "truncated_steps": steps, "solver_max_iter": 4, "phantom_steps": 3})
    actual = gradients(model, mazes, labels=mazes)
    names = [name for name in expected if "halting" not in name]
    assert relative_error({n: actual[n] for n in names}, {n: expected[n] for n in names}) < 1e-10


@pytest.mark.parametrize("mode", GRADIENTS)
def test_a_grids_penalty_is_its_squared_residual(mazes, mode):
    model = random_grid_model("maze-7m", gradient=mode, jacobian_penalty=0, adjoint_max_iter=2).double().train()
    plain = model(mazes, labels=mazes)
    model.config.residual_penalty = 2.0
    added = model(mazes, labels=mazes).loss - plain.loss
    torch.testing.assert_close(added, 2 * plain.solver_residual.square().mean())
    assert torch.autograd.grad(added, model.attractor.layers[0].down_proj.weight)[0].abs().max() > 1e-6
    assert model.eval()(mazes, labels=mazes).loss == plain.loss


def deep_model_and_batch(kind):
    if kind == "text":
        return random_model(**DEEP).double().train(), torch.randint(40, (4, 9))
    return random_grid_model("maze-cpu", **DEEP, phantom_steps=2, halting_weight=1).double().train(), torch.randint(
        4, (4, 5, 5)
    )


@pytest.mark.parametrize("kind", ["text", "grid"])
def test_compiled_layers_give_the_same_gradient(kind, compiler):
    model, ids = deep_model_and_batch(kind)
    expected = gradients(model, ids, labels=ids)
    compile_layers(all_blocks(model), backend="aot_eager", fullgraph=True)
    assert relative_error(gradients(model, ids, labels=ids), expected) < 1e-9


@pytest.mark.parametrize("kind", ["text", "grid"])
def test_trainer_takes_the_whole_batchs_step_when_it_accumulates(kind, tmp_path):
    model, ids = deep_model_and_batch(kind)
    expected = gradients(model, ids, labels=ids)
    before = {name: weight.detach().clone() for name, weight in model.named_parameters()}
    step = {"max_steps": 1, "optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0, "save_strategy": "no"}
    batch = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    arguments = TrainingArguments(tmp_path, use_cpu=True, disable_tqdm=True, **step, **batch)
    model.zero_grad()
    Trainer(model, arguments, train_dataset=[{"input_ids": row, "labels": row} for row in ids]).train()
    assert relative_error({name: before[name] - weight for name, weight in model.named_parameters()}, expected) < 1e-6
