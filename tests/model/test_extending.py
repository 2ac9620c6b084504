"""A user's own solver, block and loss: the examples, and what they do not show."""

import json
import re
import runpy

import pytest
import torch
from torch import nn
from transformers import StaticCache

from attractor_training.command import parse_field_flags
from attractor_training.loop.counters import counted_flops
from attractor_training.loop.optimizer import parameter_groups
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.language_kinds import kind_of
from attractor_training.train import train
from backbones import tiny_backbone, working_graft
from forks import Forked, finish, start_processes
from helpers import ROOT, SMALL_RUN, flags, gradients, metrics, random_model, relative_error
from modeling_attractor import AttractorForCausalLM, register_block, register_loss, register_solver
from puzzles import random_grid_model

EXAMPLES = ROOT / "examples"
CONVERGED = {"solver_tol": 1e-10, "solver_max_iter": 200}


def run(*arguments):
    """In a process where nothing has been registered."""
    return finish(start_processes(1, *arguments))


def refusal(*arguments):
    (process,) = start_processes(1, "-m", "attractor_cli", *arguments)
    errors = process.communicate()[1]
    assert isinstance(process, Forked) and process.returncode == 1 and "Traceback" not in errors
    return errors


@register_block("no attention")
class NoAttention(nn.Module):
    def __init__(self, config, layer_idx):
        super().__init__()
        self.mix = nn.Linear(config.hidden_size, config.hidden_size)
        self.register_buffer("damping", torch.full((), 0.3), persistent=False)

    def reset_parameters(self):
        self.damping.fill_(0.3)

    def forward(self, hidden, context):
        return hidden + self.damping * self.mix(hidden).tanh()


@register_loss("size")
def size(model, outputs, targets):
    return outputs.equilibrium.square().mean(-1)


def test_the_classifier_example_learns():
    accuracy, converged = map(float, re.findall(r"\d\.\d+", run(EXAMPLES / "fixed_point_classifier.py")))
    assert accuracy > 0.95 and converged == 1


def test_the_solver_example_is_called_in_cached_decoding_and_needed_to_load(tmp_path):
    example = EXAMPLES / "own_solver.py"
    assert "calls in cached decoding: 30\n" in run(example, tmp_path / "run")
    generate = ("generate", tmp_path / "run", "The", "--max_new_tokens", 2)
    assert run("-m", "attractor_cli", *generate, "--extension", example).startswith("The")
    assert re.search("Unknown solver 'momentum'.*--extension", refusal(*generate))
    assert "own solver, momentum, which is not included" in (tmp_path / "run/README.md").read_text()
    assert AttractorForCausalLM.from_pretrained(tmp_path / "run", solver="broyden").config.solver == "broyden"


def test_the_block_example_trains_and_decodes(tmp_path):
    assert "with and without the cache: True" in run(EXAMPLES / "own_block.py", tmp_path / "run")
    assert metrics(tmp_path / "run")[-1]["loss"] < metrics(tmp_path / "run")[0]["loss"] - 1
    with pytest.raises(ValueError, match="Unknown block 'parallel'.*register_block"):
        AttractorForCausalLM.from_pretrained(tmp_path / "run")


def test_the_loss_example_trains_and_its_model_runs_without_it(tmp_path):
    assert float(run(EXAMPLES / "own_loss.py", tmp_path / "run").split()[-1]) > 0
    assert all(row["auxiliary_loss"] > 0 for row in metrics(tmp_path / "run"))
    model, ids = AttractorForCausalLM.from_pretrained(tmp_path / "run"), torch.tensor([[3, 4, 5]])
    assert model(ids, labels=ids).loss.isfinite()
    with pytest.raises(ValueError, match="Unknown loss 'stay_close'"):
        model.train()(ids, labels=ids)


def test_all_three_train_from_flags_in_two_sharded_processes(tmp_path, corpus_file):
    extensions = [part for name in ("solver", "block", "loss") for part in ("--extension", EXAMPLES / f"own_{name}.py")]
    own = {"solver": "momentum", "attractor_block": "parallel", "extra_losses": "stay_close=2", "fsdp": True}
    fields = flags(SMALL_RUN | own | {"data": corpus_file, "shuffle_tokens": 0, "output_dir": tmp_path / "run"})
    finish(start_processes(2, "-m", "attractor_training", "tiny", *extensions, *fields))
    assert json.loads((tmp_path / "run/config.json").read_text())["extra_losses"] == {"stay_close": 2}
    assert load_recipe(tmp_path / "run/recipe.yaml").model["extra_losses"] == {"stay_close": 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "is no file"), ("\n1 / 0", r"mine.py, line 2: ZeroDivisionError"), ("def", "SyntaxError.*line 1")],
)
def test_a_broken_extension_is_one_line(attractor, tmp_path, content, message):
    if content:
        (tmp_path / "mine.py").write_text(content)
    done = attractor("train", "demo", "--dry_run", "--extension", tmp_path / "mine.py")
    assert done.status == 1 and re.search(message, done.err) and done.err.count("\n") == 1


@pytest.mark.parametrize("field", ["solver", "attractor_block", "extra_losses", "train_solver"])
def test_a_name_that_nobody_registered_is_refused_before_any_work(attractor, tmp_path, field):
    done = attractor("train", "cups", "--dry_run", f"--{field}", "nobody=1" if field == "extra_losses" else "nobody")
    assert done.status == 1 and re.search("Unknown .* 'nobody'.*--extension", done.err)


def test_our_own_names_cannot_be_taken_and_a_name_is_needed():
    for name in ("anderson", size):
        with pytest.raises(ValueError, match="a name that is not ours"):
            register_solver(name)


@pytest.mark.parametrize("route", [{}, {"solver_block_size": 2}, {"cache_implementation": "static"}, {"num_beams": 2}])
def test_a_plain_function_is_a_solver_on_every_route(route):
    model, ids, lengths = random_model(**CONVERGED).double(), torch.randint(3, 40, (2, 5)), set()

    def damped(point, image, step):
        lengths.add(point.shape[1])
        return point + 0.9 * step

    expected = model.generate(ids, max_new_tokens=4, **route)
    assert torch.equal(model.generate(ids, max_new_tokens=4, solver=damped, **route), expected)
    assert lengths == {1, route.get("solver_block_size", 5)}


def test_the_grid_model_takes_them_too():
    model, ids = random_grid_model("maze-7m", solver_tol=0, max_calls=22), torch.randint(4, (2, 5, 5))
    picard, own = (model.solve(ids, solver=each) for each in ("picard", lambda point, image, step: image))
    assert torch.equal(own.solver_residual, picard.solver_residual)
    assert not torch.equal(own.solver_residual, model.solve(ids).solver_residual)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("backbone_layers", [0, 1])
@torch.no_grad()
def test_a_block_without_attention_is_cached_and_loaded_exactly(tmp_path, static, backbone_layers):
    model = random_model(attractor_block="no attention", num_backbone_layers=backbone_layers, **CONVERGED).double()
    model.save_pretrained(tmp_path)
    loaded, ids = AttractorForCausalLM.from_pretrained(tmp_path), torch.randint(40, (2, 7))
    cache = loaded(ids[:, :5], cache=StaticCache(model.config, 9) if static else None).cache
    decoded = torch.cat([loaded(token, cache=cache).logits for token in ids[:, 5:].split(1, dim=1)], dim=1)
    torch.testing.assert_close(decoded, model(ids).logits[:, 5:], rtol=0, atol=1e-7)
    assert cache.get_seq_length(backbone_layers) == 7


def test_the_loop_gives_a_blocks_matrices_to_muon_and_counts_its_flops():
    model, recipe = random_model(attractor_block="no attention", solver_tol=0, solver_max_iter=5), load_recipe("tiny")
    kind, ids = kind_of(model.config), torch.randint(40, (2, 8))
    groups = parameter_groups(model, kind.describe(model, recipe, None), recipe)
    assert model.model.attractor.layers[0].mix.weight in {each for group in groups["muon"] for each in group["params"]}
    model.train()(ids)  # The first call also checks that the block is causal.
    counted = counted_flops(lambda: model.train()(ids, shift_labels=ids).loss.backward())
    assert counted == pytest.approx(ids.numel() * kind.flops(16, {"solver_iterations": 5}, True), rel=0.01)


def test_an_extra_loss_is_a_weighted_mean_over_the_labelled_tokens():
    model, ids = random_model(solver_tol=0, solver_max_iter=3).double().train(), torch.randint(40, (4, 9))
    labels = ids.masked_fill(torch.rand(ids.shape) < 0.4, -100)
    plain = model(ids, shift_labels=labels, output_solver_trace=True)
    model.config.extra_losses = {"size": 0.5}
    added = 0.5 * plain.solver_iterates[-1].square().mean(-1)[labels != -100].mean()
    torch.testing.assert_close(model(ids, shift_labels=labels).loss, plain.loss + added)
    count = {"num_items_in_batch": (labels != -100).sum()}
    halves = [gradients(model, ids[rows], shift_labels=labels[rows], **count) for rows in (slice(2), slice(2, 4))]
    summed = {name: halves[0][name] + halves[1][name] for name in halves[0]}
    assert relative_error(summed, gradients(model, ids, shift_labels=labels)) < 1e-10
    assert model.eval()(ids, shift_labels=labels).loss == plain.loss


def test_an_extra_loss_changes_what_train_learns(small_recipe, tmp_path):
    for name, weight in (("hardly", 1e-9), ("much", 100)):
        train(small_recipe(extra_losses={"size": weight}, shuffle_tokens=0), tmp_path / name)
    hardly, much = (metrics(tmp_path / name)[-1]["auxiliary_loss"] for name in ("hardly", "much"))
    assert much / 100 < 0.5 * hardly / 1e-9


def test_a_loss_that_has_taken_its_own_mean_is_refused():
    register_loss("mean")(lambda *given: size(*given).mean())
    model, ids = random_model(extra_losses={"mean": 1}).train(), torch.randint(40, (2, 5))
    with pytest.raises(ValueError, match="one value a token"):
        model(ids, labels=ids)


@pytest.mark.parametrize("layers", [0, 1])
def test_a_loss_that_leaves_out_the_extra_losses_is_refused(layers):
    register_loss("left out")(size)
    model = AttractorForCausalLM.from_backbone(
        tiny_backbone("llama"), extra_losses={"left out": 1}, num_attractor_layers=layers
    ).train()
    with pytest.raises(ValueError, match="trains with extra_losses"):
        model(torch.randint(40, (2, 5))).logits.sum().backward()


@register_block("own gate")
class OwnGate(NoAttention):
    def __init__(self, config, layer_idx):
        super().__init__(config, layer_idx)
        self.gate = nn.Parameter(torch.empty(3))

    def reset_parameters(self):
        super().reset_parameters()
        self.gate.data.fill_(0.5)
        self.mix.weight.data.zero_()


def test_a_blocks_own_initialization_spares_loaded_weights(tmp_path):
    model = random_model(attractor_block="own gate")
    model.save_pretrained(tmp_path)
    fresh, loaded = AttractorForCausalLM(model.config), AttractorForCausalLM.from_pretrained(tmp_path)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert fresh.model.attractor.layers[0].gate.tolist() == [0.5] * 3
    assert loaded.model.attractor.layers[0].damping == 0.3


def test_a_buffer_that_loading_would_leave_unset_is_warned_of(monkeypatch):
    monkeypatch.delattr(NoAttention, "reset_parameters")
    with pytest.warns(UserWarning, match="NoAttention.damping is not saved"):
        random_model(attractor_block="no attention")


def test_the_flag_for_losses_may_be_repeated():
    assert parse_field_flags(["--extra_losses", "a=1", "--extra_losses=b=2"]) == {"extra_losses": "a=1,b=2"}


@torch.no_grad()
def test_the_gru_decodes_from_its_cache_and_ignores_padding():
    gru = runpy.run_path(EXAMPLES / "gru_block.py")["GRU"]
    settings = {"attractor_block": gru, "solver_max_iter": 1, "solver_tol": 0}
    model, ids = working_graft(tiny_backbone("llama"), **settings), torch.randint(3, 60, (1, 8))
    mask = (torch.arange(10) >= 2)[None].long()
    first = model(ids.roll(2, 1).repeat(1, 2)[:, :9], mask[:, :9], (mask.cumsum(1) - 1).clamp_min(0)[:, :9])
    last = model(ids[:, 7:], mask, torch.tensor([[7]]), first.cache)
    torch.testing.assert_close(torch.cat([first.logits[:, 2:], last.logits], 1), model(ids).logits)
