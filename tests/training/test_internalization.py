"""A run reports its loss after few iterations, and `tiny` is trained so that few are enough."""

import shutil
from dataclasses import replace
from unittest import mock

import pytest
from matplotlib.figure import Figure

from attractor_eval.internalization import perplexity_with_capped_losses
from attractor_eval.perplexity import perplexity
from attractor_eval.pictures.training_plots import plot_run
from attractor_hub import load_language_model
from attractor_training.migration.recipes import with_defaults_of
from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.storing import recipe_differences, resolved_fields
from attractor_training.train import train
from backbones import tiny_backbone
from helpers import SMALL_RUN, metrics, stories
from modeling_attractor import AttractorForCausalLM, BaselineConfig, BaselineForCausalLM

QUICK_RUN = SMALL_RUN | {"max_steps": 4, "eval_steps": 2, "save_steps": 0, "shuffle_tokens": 0}
HELD_OUT = stories(3, seed=1)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("internalization")
    (folder / "train.txt").write_text("<|endoftext|>".join(stories(60)))
    (folder / "held-out.txt").write_text("<|endoftext|>".join(HELD_OUT))
    return {"data": folder / "train.txt", "eval_data": folder / "held-out.txt"}


@pytest.fixture(scope="module")
def run(data):
    folder = data["data"].with_name("run")
    with mock.patch("attractor_training.train.plot_run"):
        train(load_recipe("tiny", **QUICK_RUN, **data), folder)
    return folder


@pytest.fixture
def drawn(monkeypatch):
    """Collects the figures that are saved, and spares the time of rendering them."""
    figures = []

    def keep(figure, path, **_):
        figures.append(figure)
        path.touch()

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def test_each_validation_logs_the_losses_that_a_capped_solver_gives(run):
    validations = [row for row in metrics(run) if "eval_loss" in row]
    assert [row["step"] for row in validations if "eval_loss_at_2" in row] == [2, 4]
    model, tokenizer = load_language_model(run, "cpu")
    expected = [perplexity(model, tokenizer, HELD_OUT, solver_max_iter=cap)["loss"] for cap in range(3)]
    assert [validations[-1][f"eval_loss_at_{cap}"] for cap in range(3)] == pytest.approx(expected, abs=1e-6)
    assert len(set(expected)) == 3
    assert f"| loss_at_1 | {expected[1]:.4g} |" in (run / "README.md").read_text()


def test_a_pretrained_backbone_runs_once_for_all_the_losses(run):
    _, tokenizer = load_language_model(run, "cpu")
    backbone = tiny_backbone("llama", vocab_size=len(tokenizer))
    model = AttractorForCausalLM.from_backbone(backbone, solver_max_iter=4)
    for part in model.added_parts():
        for weight in part.parameters():
            weight.data.normal_(std=0.2)
    calls = []
    with model.model.backbone.layers[0].register_forward_hook(lambda *_: calls.append(1)):
        scores = perplexity_with_capped_losses(model, tokenizer, HELD_OUT, batch_size=64)
    assert len(calls) == 1
    expected = [perplexity(model, tokenizer, HELD_OUT, solver_max_iter=cap)["loss"] for cap in range(3)]
    assert [scores[f"loss_at_{cap}"] for cap in range(3)] == pytest.approx(expected, abs=1e-5)
    assert abs(expected[0] - expected[1]) > 1e-4


def test_a_transformer_has_no_capped_losses(run):
    _, tokenizer = load_language_model(run, "cpu")
    model = BaselineForCausalLM(BaselineConfig.from_preset("transformer-tiny", vocab_size=300, hidden_size=16))
    assert perplexity_with_capped_losses(model, tokenizer, HELD_OUT) == perplexity(model, tokenizer, HELD_OUT)


def test_the_training_penalty_acts_as_the_models_own_and_is_not_saved(run, data, tmp_path):
    penalty = load_recipe("tiny").train_residual_penalty
    train(load_recipe("tiny", **QUICK_RUN, **data, residual_penalty=penalty), tmp_path / "own")
    assert all(row["auxiliary_loss"] > 0 and row["solver_iterations"] == 2 for row in metrics(run))
    assert (run / "model.safetensors").read_bytes() == (tmp_path / "own/model.safetensors").read_bytes()
    assert load_language_model(run, "cpu")[0].config.residual_penalty == 0
    assert load_recipe("tiny", residual_penalty=0).train_residual_penalty is None


@pytest.mark.parametrize("flags", [{}, {"gradient": "phantom"}, {"gradient": "truncated"}, {"init_from": "me/model"}])
def test_the_command_of_an_earlier_tiny_run_means_that_run_and_no_other(flags):
    stored = load_recipe("tiny-solved", tokenizer_pattern="paper", eval_documents=200, **flags)
    given = load_recipe("tiny", **flags)
    assert not recipe_differences(stored, with_defaults_of(stored, given))
    other = with_defaults_of(stored, replace(given, train_solver_max_iter=3))
    assert recipe_differences(stored, other) == ["train_solver_max_iter was 8, now 3"]


@pytest.mark.parametrize("size", ["60m", "140m", "370m", "770m"])
def test_the_papers_sizes_are_offered_with_the_solve_of_tiny(size):
    offered, papers, tiny = (resolved_fields(load_recipe(name)) for name in (f"internalized-{size}", size, "tiny"))
    changed = {name for name in offered if offered[name] != papers[name]}
    assert {"train_residual_penalty", "train_solver_max_iter", "gradient"} <= changed
    assert all(offered[name] == tiny[name] for name in changed)
    assert not changed & {"hidden_size", "data", "train_tokens", "learning_rate"}


def logged_curve(run, name):
    return [[row["step"], row[name]] for row in metrics(run) if name in row]


def test_the_picture_of_a_run_shows_its_capped_losses_and_its_iterations(run, drawn, tmp_path):
    plot_run(run, tmp_path / "run.png")
    lines = [line.get_xydata().tolist() for axis in drawn[0].axes for line in axis.lines]
    for name in ("eval_loss_at_0", "eval_loss_at_1", "eval_loss_at_2", "eval_loss", "eval_solver_iterations"):
        assert logged_curve(run, name) in lines


def test_one_command_draws_several_runs(attractor, run, drawn, tmp_path):
    shutil.copytree(run, tmp_path / "a/seed-1")
    (tmp_path / "_b/seed-1").mkdir(parents=True)
    (tmp_path / "_b/seed-1/metrics.jsonl").write_text('{"step": 3, "loss": 2.5, "eval_loss": 2.0}\n')
    command = ["show", "training", "--plot", tmp_path / "both.png", tmp_path / "_b/seed-1"]
    assert "Give a run of an Attractor language model" in attractor(*command).err
    assert attractor(*command, tmp_path / "a/seed-1").status == 0

    (figure,) = drawn
    assert [text.get_text() for text in figure.legends[0].texts] == ["_b/seed-1", "a/seed-1"]
    losses = [(line.get_color(), line.get_xydata().tolist()) for line in figure.axes[0].lines]
    assert ("C0", [[3, 2.0]]) in losses
    assert ("C1", logged_curve(run, "eval_loss_at_1")) in losses
    excess = [row["eval_loss_at_0"] - row["eval_loss"] for row in metrics(run) if "eval_loss" in row]
    assert figure.axes[1].lines[0].get_ydata().tolist() == pytest.approx(excess)
