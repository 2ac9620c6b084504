"""The puzzle checkpoints of TRM, HRM and the authors, as models of ours."""

import json

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModel, AutoProcessor

from attractor_hub import load_grid_model
from helpers import SHARED, flags, needs_shared, relative_error
from published_grids import random_run, save_run, steps
from puzzles import MAZE, sudoku_texts

THEIR_SYMBOLS = {"sudoku": "?.123456789", "maze": "?# SGo"}
OUR_SYMBOLS = {"sudoku": ".123456789?", "maze": " #SGo?"}
QUESTION = sudoku_texts()[0][0]


def their_tokens(puzzle):
    return torch.tensor([THEIR_SYMBOLS[puzzle].index(symbol) for symbol in OUR_SYMBOLS[puzzle]])


@needs_shared
@pytest.mark.parametrize("source", ["trm", "trm/step_6510", "attractor", "attractor/last.pt"])
def test_a_reference_checkpoint_gives_the_outputs_of_its_own_code(source, attractor, tmp_path):
    folder = SHARED / "reference/grids"
    assert not attractor("convert", folder / source, tmp_path / "ours").status
    model = AutoModel.from_pretrained(tmp_path / "ours")
    expected = load_file(folder / source.partition("/")[0] / "expected.safetensors")
    (ids, labels), state = (expected[name].long().view(2, 9, 9) - 1 for name in ("inputs", "labels")), None
    for step in (1, 2):
        output = model(ids, labels, state, num_items_in_batch=1)
        found = {"halting_logits": output.halting_logits, "loss": output.loss}
        found["logits"], state = output.logits.flatten(1, 2).roll(1, -1), output.state
        for name, value in found.items():
            torch.testing.assert_close(value, expected[f"{name}_step{step}"].float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("puzzle", ["sudoku", "maze"])
@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("hrm", {}),
        ("trm", {}),
        ("trm", {"mlp_t": True, "pos_encodings": "none"}),
        ("authors", {}),
        ("authors", {"deq_anderson_m": 5, "deq_anderson_beta": 0.7}),
    ],
)
def test_outputs_and_gradients_are_those_of_an_independent_implementation(family, changes, puzzle, tmp_path):
    order, shape = their_tokens(puzzle), (9, 9) if puzzle == "sudoku" else (4, 6)
    arch, weights = random_run(family, len(order), shape[0] * shape[1], **changes)
    model, state = load_grid_model(save_run(tmp_path, arch, weights)).double().train(), None
    weights = {name: weight.double().requires_grad_() for name, weight in weights.items()}
    ids = torch.randint(len(order) - 1, (2, *shape))
    for _, (logits, halting) in zip(range(2), steps(arch, weights, order[ids].flatten(1)), strict=False):
        output = model(ids, state=state)
        state = output.state
        torch.testing.assert_close(output.logits.flatten(1, 2), logits[..., order], rtol=0, atol=1e-7)
        torch.testing.assert_close(output.halting_logits, halting, rtol=0, atol=1e-7)
    (output.logits.square().sum() + output.halting_logits.sum()).backward()
    (logits.square().sum() + halting.sum()).backward()
    pairs = {"prefix": "puzzle_emb.weights", "layers.0.down_proj": "L_level.layers.0.mlp.down_proj.weight"}
    found = {name: model.attractor.get_submodule(name).weight.grad for name in pairs}
    assert relative_error(found, {name: weights[pairs[name]].grad for name in pairs}) < 1e-7


def test_a_checkpoint_solves_scores_converts_trains_further_and_is_pushed(attractor, hub, tmp_path):
    arch, weights = random_run("hrm")
    run = save_run(tmp_path / "run", arch, {name: weight.bfloat16() for name, weight in weights.items()}, "checkpoint")
    hub.repos["lab/hrm"] = {file.name: file.read_bytes() for file in run.iterdir()}
    assert not attractor("convert", "lab/hrm", tmp_path / "ours").status
    sources = (run, run / "checkpoint", "lab/hrm", "lab/hrm/checkpoint", tmp_path / "ours")
    first, *others = (json.loads(attractor("solve", QUESTION, "--model", each, "--json").out) for each in sources)
    assert first[0]["iterations"] == 4 * 2 * (3 + 1) and all(other == first for other in others)
    assert json.loads(attractor("eval", "puzzles", run, "--data", "generated", "--limit", 2, "--json").out)["n"] == 2
    assert AutoProcessor.from_pretrained(tmp_path / "ours").puzzle == "sudoku"
    assert "sapientinc/HRM" in (card := (tmp_path / "ours/README.md").read_text()) and "base_model: lab/hrm" in card
    assert not attractor("push", tmp_path / "ours", "me/hrm").status

    small = {"data": "generated", "max_steps": 2, "batch_puzzles": 2, "train_puzzles": 3, "eval_puzzles": 1}
    small |= {"warmup_steps": 0, "output_dir": tmp_path / "tuned"}
    assert "attractor convert" in attractor("train", "hrm-sudoku-27m", "--init_from", run, *flags(small)).err
    assert not attractor("train", "hrm-sudoku-27m", "--init_from", tmp_path / "ours", *flags(small)).status
    before, after = (load_file(tmp_path / name / "model.safetensors") for name in ("ours", "tuned"))
    assert 0 < relative_error(after, before) < 0.01 and torch.equal(after["start"], before["start"])


def test_the_last_step_and_the_average_are_taken(tmp_path):
    arch, weights = random_run("trm")
    for step in (9, 100):
        save_run(tmp_path / "trm", arch, weights | {"q_head.bias": torch.full((2,), float(step))}, f"step_{step}")
    assert load_grid_model(tmp_path / "trm").halting_head.bias == 100
    path = save_run(tmp_path / "authors", *random_run("authors")) / "last.pt"
    torch.save(torch.load(path) | {"ema_state": {"module.model.inner.q_head.bias": torch.full((2,), 7.0)}}, path)
    assert load_grid_model(path).halting_head.bias == 7


@pytest.mark.parametrize("window", [2, 5])
def test_only_a_window_with_empty_slots_is_warned_of(window, attractor, tmp_path):
    result = attractor("convert", save_run(tmp_path, *random_run("authors", deq_anderson_m=window)), tmp_path / "ours")
    assert not result.status and ("empty history slots" in result.err) == (window == 5)


def test_a_mixer_refuses_a_maze_of_another_size(attractor, tmp_path):
    run = save_run(tmp_path, *random_run("trm", 6, 36, mlp_t=True))
    assert "grids of 36 cells only" in attractor("solve", "\n".join(MAZE), "--model", run).err


class Payload:
    def __reduce__(self):
        return print, ("it ran",)


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({}, {"puzzle_emb.weights": torch.zeros(9, 16)}, "is for ARC"),
        ({}, {"embed_tokens.embedding_weight": torch.zeros(12, 16)}, "is for ARC"),
        ({}, {"embed_tokens.embedding_weight": torch.zeros(7, 16)}, "has 7 tokens"),
        ({}, {"q_head.bias": None}, "lacks q_head.bias"),
        ({}, {"extra.weight": torch.zeros(1)}, "do not fit the settings beside them: extra.weight"),
        ({}, {"H_init": Payload()}, "would run code"),
        ({"L_layers": 3}, {}, "do not fit the settings"),
        ({"L_cycles": None}, {}, "usual form"),
        ({"pos_encodings": "learned"}, {}, "pos_encodings: learned"),
        ({"name": "recursive_reasoning.trm_singlez@TinyRecursiveReasoningModel_ACTV1"}, {}, "Only plain TRM"),
    ],
)
def test_what_cannot_convert_is_refused_by_name(settings, weights, message, attractor, tmp_path):
    arch, usual = random_run("trm")
    result = attractor("convert", save_run(tmp_path / "run", arch | settings, usual | weights), tmp_path / "ours")
    assert result.status == 1 and message in result.err and not result.out and not (tmp_path / "ours").exists()


def test_a_run_on_arc_is_refused_before_its_weights_are_read_and_one_without_settings_is_told_so(attractor, tmp_path):
    run = save_run(tmp_path, *random_run("hrm"), data="data/arc-2-aug-1000")
    weights = (run / "step_10").read_bytes()
    (run / "step_10").write_text("not read")
    assert "is for ARC" in attractor("solve", QUESTION, "--model", run).err
    (run / "step_10").write_bytes(weights)
    (run / "all_config.yaml").unlink()
    assert "Put the run's all_config.yaml beside it" in attractor("solve", QUESTION, "--model", run).err
