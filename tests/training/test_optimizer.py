import pytest
import torch

from attractor_training.loop import muon
from attractor_training.loop.muon import Muon, orthogonalize
from attractor_training.loop.optimizer import Optimizers, parameter_groups, trapezoid
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.language_kinds import kind_of
from helpers import gradients, random_model


def described(model, recipe):
    return kind_of(model.config).describe(model, load_recipe(recipe), flops=None)


@pytest.mark.parametrize("shape", [(16, 64), (64, 16)])
@pytest.mark.parametrize("bfloat16", [False, True])
def test_orthogonalize_approaches_the_polar_factor(shape, bfloat16, monkeypatch):
    monkeypatch.setattr(muon, "has_fast_bfloat16", lambda _: bfloat16)
    matrices = torch.randn(3, *shape) * torch.tensor([1e-3, 1, 1e3]).view(3, 1, 1)
    u, _, vh = torch.linalg.svd(matrices, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalize(matrices) - u @ vh, 2).max() < 0.2


def one_step(weight, grad, **options):
    weight = torch.nn.Parameter(weight.clone())
    weight.grad = grad
    Muon([weight], **options).step()
    return weight.detach()


def test_a_step_levels_the_rows_and_has_the_scaled_size():
    grad = torch.randn(64, 16) * torch.logspace(-1, 1, 64)[:, None]
    step = one_step(torch.zeros(64, 16), grad, lr=0.1)
    assert step.norm(dim=1).std() < 1e-5
    assert step.norm().item() == pytest.approx(0.1 * 2 * orthogonalize(grad[None]).norm().item(), rel=0.02)
    assert (step * grad).sum() < 0


def test_decay_acts_only_where_the_update_shrinks_the_weight():
    weight, grad = torch.randn(8, 8), torch.randn(8, 8)
    plain, decayed = one_step(weight, grad, lr=0.1), one_step(weight, grad, lr=0.1, weight_decay=0.5)
    shrinking = (weight - plain) * weight > 0
    torch.testing.assert_close(plain - decayed, 0.05 * weight * shrinking)


def test_the_schedule_is_a_trapezoid():
    assert [trapezoid(step, 8, 0, 0.5) for step in range(8)] == [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]
    assert [trapezoid(step, 6, 4, 0) for step in range(6)] == [0.25, 0.5, 0.75, 1, 1, 1]


def test_the_papers_recipe_gives_muon_the_backbones_matrices_only():
    model = random_model()
    names = {weight: name for name, weight in model.named_parameters()}
    settings = {
        names[weight]: (kind, group["peak_lr"], group["weight_decay"])
        for kind, groups in parameter_groups(model, described(model, "770m"), load_recipe("770m")).items()
        for group in groups
        for weight in group["params"]
    }
    assert len(settings) == len(names)
    assert settings["model.layers.0.mlp.up_proj.weight"] == ("muon", 6e-3, 0.2)
    assert settings["model.embed_tokens.weight"] == settings["model.norm.weight"] == ("adamw", 5e-3, 0)
    assert settings["model.attractor.layers.0.mlp.up_proj.weight"] == ("adamw", 0.4 * 5e-3, 0.1)
    assert settings["model.attractor.layers.0.mlp_gate"] == ("adamw", 0.4 * 5e-3, 0)


@pytest.mark.parametrize(
    ("step", "rate", "momentum", "decay"), [(0, 8e-3, 0.85, 0.2), (150, 8e-3, 0.9, 0.17), (750, 4e-3, 0.95, 0.05)]
)
def test_muons_settings_move_over_the_run(step, rate, momentum, decay):
    model, ids = random_model(), torch.randint(40, (1, 4))
    optimizers = Optimizers(model, described(model, "140m"), load_recipe("140m", max_steps=1000))
    gradients(model, ids, labels=ids)
    optimizers.step(step)
    (group,) = optimizers.state_dict()["muon"]["param_groups"]
    assert (group["lr"], group["momentum"], group["weight_decay"]) == pytest.approx((rate, momentum, decay))
