import re
import shutil
from itertools import islice, pairwise
from statistics import fmean

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from safetensors.torch import load_file

from attractor_data.puzzles.generators import mazes
from attractor_hub.push import push
from attractor_training.loop.checkpoints import load_state
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.puzzle_data import load_puzzle_data
from attractor_training.tasks.puzzles import PuzzleTask
from attractor_training.train import train
from forks import finish, python, start_processes
from helpers import WITHOUT_OUR_PACKAGES, flags, metrics
from modeling_attractor import AttractorForGridReasoning
from modeling_attractor.grid_puzzles import as_text
from puzzles import SMALL_NETWORK, sudoku_texts

SMALL_RUN = SMALL_NETWORK | {"solver_max_iter": 2, "phantom_steps": 2, "max_calls": 16, "mixed_precision": "no"}
SMALL_RUN |= {"max_steps": 8, "save_steps": 4, "batch_puzzles": 4, "supervision_steps": 3, "warmup_steps": 0}
SMALL_MAZES = {"data": "generated", "maze_side": 5, "maze_min_path": 5, "train_puzzles": 12, "eval_puzzles": 2}


def table(count=4):
    return "source,question,answer,rating\n" + "".join(f",{q},{a},0\n" for q, a in sudoku_texts(count))


@pytest.fixture
def sudoku_file(tmp_path):
    (tmp_path / "sudoku.csv").write_text(table())
    return tmp_path / "sudoku.csv"


@pytest.mark.slow
def test_the_papers_architecture_at_a_small_width_fits_a_handful_of_puzzles(tmp_path):
    shape = {"hidden_size": 48, "intermediate_size": 96, "num_attention_heads": 4, "solver_max_iter": 4}
    run = {"max_steps": 250, "batch_puzzles": 5, "warmup_steps": 10, "cooldown_ratio": 0.5, "learning_rate": 5e-3}
    run |= {"jacobian_penalty": 1e-3}  # at 50 times the recipe's rate, the loss does not settle without it
    data = SMALL_MAZES | {"train_puzzles": 5, "eval_puzzles": 1, "maze_ties": "up down left right"}
    recipe = load_recipe("maze-7m", **shape, **run, **data, mixed_precision="no", max_grad_norm=1, ema_decay=0.9)
    train(recipe, tmp_path)
    questions, answers = load_puzzle_data(recipe, "maze").split.training.long().unbind(1)
    model = AttractorForGridReasoning.from_pretrained(tmp_path)
    assert model.solve(questions).answers.equal(answers)
    losses = [row["loss"] for row in metrics(tmp_path)]
    assert fmean(losses[-20:]) < fmean(losses[:20]) / 5


@pytest.mark.parametrize("name", ["sudoku-7m", "sudoku-cpu", "sudoku-guessing"])
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(sudoku_file, tmp_path, name):
    recipe = load_recipe(name, data=str(sudoku_file), training_noise=0.1, per_device_train_batch_size=3, **SMALL_RUN)
    train(recipe, tmp_path / "unbroken")
    resumed = shutil.copytree(tmp_path / "unbroken", tmp_path / "resumed")
    shutil.rmtree(resumed / "checkpoints/step-000008")
    for file in ("results.json", "model.safetensors"):
        (resumed / file).unlink()
    slots = load_state(resumed / "checkpoints/step-000004")["streams"][0]["slots"]
    assert all(held["age"] for held in slots.values())  # so their carried states matter
    train(recipe, resumed)
    assert (resumed / "model.safetensors").read_bytes() == (tmp_path / "unbroken/model.safetensors").read_bytes()


def test_two_processes_train_the_same_model_as_one(tmp_path):
    run = SMALL_RUN | SMALL_MAZES | {"jacobian_penalty": 0, "learning_rate": 1e-3, "adam_epsilon": 1e-4}
    finish(start_processes(2, "-m", "attractor_training", "maze-7m", *flags(run), "--output_dir", tmp_path / "two"))
    train(load_recipe("maze-7m", **run), tmp_path / "one")
    assert '"processes": 2' in (tmp_path / "two/run.json").read_text()
    torch.testing.assert_close(*(load_file(tmp_path / name / "model.safetensors") for name in ("one", "two")))


def test_the_saved_weights_are_the_moving_average(tmp_path):
    run = SMALL_RUN | SMALL_MAZES | {"max_steps": 12, "save_steps": 1, "ema_decay": 0.5, "cooldown_ratio": 0}
    train(load_recipe("maze-cpu", **run), tmp_path)
    before, after = (load_file(tmp_path / f"checkpoints/step-0000{n}/model.safetensors") for n in (11, 12))
    raw = load_state(tmp_path / "checkpoints/step-000012")["streams"][0]["weights"]
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), {n: (before[n] + raw[n]) / 2 for n in raw})
    assert not torch.allclose(after["attractor.head.weight"], raw["attractor.head.weight"])


@pytest.mark.parametrize(("bias", "exploration", "stays"), [(-9, 0, {4}), (9, 0, {1}), (9, 1, {2, 3, 4})])
def test_a_puzzle_leaves_when_the_head_halts_or_its_steps_are_up(bias, exploration, stays):
    AcceleratorState._reset_state()
    run = SMALL_RUN | SMALL_MAZES | {"supervision_steps": 4, "halting_exploration": exploration}
    task = PuzzleTask(load_recipe("maze-7m", **run), Accelerator(cpu=True), None)
    task.model.halting_head.bias.data.fill_(bias)
    task.start(None)
    batches = []
    for step in range(1, 14):
        batches.append(task.next_batch().micro_batches[0])
        task.loss(task.model, batches[-1])
        task.finish_step(step)
    entries = [[step for step, batch in enumerate(batches) if batch["fresh"][slot]] for slot in range(4)]
    assert {later - earlier for steps in entries for earlier, later in pairwise(steps)} == stays
    for earlier, later in pairwise(batches):
        assert earlier["input_ids"][~later["fresh"]].equal(later["input_ids"][~later["fresh"]])


def test_the_sample_is_seeded_and_no_validation_puzzle_or_copy_of_one_is_trained_on(tmp_path):
    (tmp_path / "twice.csv").write_text(table(10) + table(10).partition("\n")[2])
    first, again, other = (
        load_puzzle_data(load_recipe("sudoku-7m", data=str(tmp_path / "twice.csv"), seed=seed), "sudoku").split
        for seed in (1, 1, 2)
    )
    assert first.fingerprint == again.fingerprint != other.fingerprint
    assert (len(first.training), len(first.validation), len(torch.cat(first).unique(dim=0))) == (9, 1, 10)


def test_the_papers_maze_recipe_trains_on_every_puzzle_and_records_what_it_saw(hub, tmp_path):
    rows = (",".join(as_text(grid, "maze").replace("\n", "") for grid in pair) for pair in islice(mazes(0, 6, 6), 9))
    hub.repos[name := "datasets/sapientinc/maze-30x30-hard-1k"] = {
        "train.csv": "\n".join(["question,answer", *rows]).encode()
    }
    run = SMALL_RUN | {"eval_puzzles": 2, "supervision_steps": 2, "halting_exploration": 0}
    for steps, seen in ((2, 4), (3, 8), (5, 9)):
        results = train(load_recipe("maze-7m", **run | {"max_steps": steps}), tmp_path / str(steps))
        assert (results["distinct_puzzles"], results["dataset_revision"]) == (seen, hub.sha(name))
    assert results["validation"]["name"] == "generated puzzles" and not results["recipe"]["jacobian_penalty"]


def test_the_papers_recipe_reads_its_data_from_the_hub_and_the_pushed_card_works(hub, tmp_path):
    hub.repos["datasets/sapientinc/sudoku-extreme"] = {"train.csv": table().encode()}
    train(load_recipe("sudoku-7m", **SMALL_RUN), tmp_path / "run")
    push(tmp_path / "run", "me/sudoku")
    card = hub.repos["me/sudoku"]["README.md"].decode()
    assert "sapientinc/sudoku-extreme" in card and str(tmp_path) not in card
    snippet = re.search("```python\n(.*?)```", card, re.DOTALL)[1]
    assert re.fullmatch(r"[.\d]{81} False\n", python("-c", WITHOUT_OUR_PACKAGES + snippet, env=hub.env, cwd=tmp_path))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["maze-cpu", "--data_split", "test"], "is for a folder or a Hub data set"),
        (["maze-cpu", "--augment"], "one rule for ties"),
        (["maze-cpu", "--halting", "head"], "never learns"),
        (["maze-cpu", "--batch_tokens", 8], "not a field of a recipe for puzzles"),
        (["tiny", "--batch_puzzles", 8], "not a field of a recipe for text"),
        (["maze-7m", "--maze_side", 9], "only shapes generated mazes"),
        (["sudoku-cpu", "--data", "questions.txt"], "needs the answer too"),
    ],
)
def test_a_bad_run_is_refused_and_leaves_nothing(attractor, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "questions.txt").write_text("\n".join(question for question, _ in sudoku_texts()))
    result = attractor("train", *arguments, "--output_dir", "run")
    assert result.status == 1 and message in result.err and not (tmp_path / "run").exists()
