import dataclasses
import re
import shutil
import sys
from types import SimpleNamespace

import pytest
import torch

from attractor_training import demo
from attractor_training.recipes.schema import RECIPE_CLASSES
from attractor_training.recipes.shipped import SHIPPED_RECIPES
from forks import Forked
from helpers import fresh_python


def test_help_imports_no_heavy_library():
    script = """
import contextlib, sys
from attractor_cli.main import main
for arguments in (["--help"], ["train", "--help"], ["train", "--help_all"], ["eval", "core", "--help"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
assert not {"torch", "transformers", "datasets", "numpy"} & sys.modules.keys()
"""
    assert "--muon_learning_rate" in fresh_python("-c", script)


def test_the_help_of_train_is_short_and_help_all_has_every_field_and_recipe(attractor, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    short = attractor("train", "--help").out
    assert len(short.splitlines()) < 80 and "--help_all" in short
    assert "--max_steps" in short and "--adam_beta1" not in short

    monkeypatch.setenv("COLUMNS", "10000")  # so that no name is broken at a hyphen
    everything = attractor("train", "--help_all")
    fields = {field.name for recipe_class in RECIPE_CLASSES.values() for field in dataclasses.fields(recipe_class)}
    assert everything.status == 0
    assert {f"--{name}" for name in fields - {"model"}} | set(SHIPPED_RECIPES) <= set(
        re.split(r"[\s,]+|\.\n", everything.out)
    )


def test_generate_continues_the_prompt_as_the_model_does(attractor, trained_folder, model, tokenizer):
    result = attractor(
        "generate", trained_folder, "The for", "--temperature", 0, "--max_new_tokens", 8, "--solver_max_iter", 2
    )
    expected = model.generate(**tokenizer("The for", return_tensors="pt"), max_new_tokens=8, solver_max_iter=2)
    assert result.out == tokenizer.decode(expected[0], skip_special_tokens=True) + "\n"
    assert "2.0 solver iterations" in result.err


def test_sampling_follows_the_seed(attractor, trained_folder):
    first, again, other = (
        attractor("generate", trained_folder, "The", "--seed", n, "--solver_max_iter", 1).out for n in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([""], "prompt is empty"),
        (["The " * 200], "past the model's context"),
        (["The", "--max_new_tokens", 500], "past the model's context"),
        (["The", "--solver_max_iter", -1], "0 or more"),
        (["The", "--solver", "newton"], "Unknown solver"),
        (["The", "--solver_toll", 1], "unrecognized arguments"),
    ],
)
def test_bad_input_ends_with_a_message(attractor, trained_folder, arguments, message):
    result = attractor("generate", trained_folder, *arguments)
    assert result.status != 0 and message in result.err and not result.out


def test_the_demo_trains_once_and_shows_several_budgets(attractor, tmp_path, monkeypatch):
    for name in ("demo", "cups"):
        shorter = re.sub(r"max_steps: \d+", "max_steps: 3", SHIPPED_RECIPES[name].read_text())
        (tmp_path / f"{name}.yaml").write_text(shorter)
        monkeypatch.setitem(SHIPPED_RECIPES, name, tmp_path / f"{name}.yaml")

    def forked(command, env, **_):
        return Forked([tmp_path / "cups.yaml" if word == "cups" else word for word in command[1:]], env)

    monkeypatch.setattr(demo, "_MANY_SWAPS", 26)
    monkeypatch.setattr(demo, "_GAMES", 5)
    monkeypatch.setattr(demo, "_PROMPTS", demo._PROMPTS[:1])
    with monkeypatch.context() as two_cores:
        two_cores.setattr(torch, "get_num_threads", lambda: 2)
        two_cores.setattr(torch, "set_num_threads", lambda _: None)
        two_cores.setattr(demo, "subprocess", SimpleNamespace(Popen=forked, DEVNULL=None))
        first = attractor("demo", "--output_dir", tmp_path / "run")
    assert "trains on another core" in first.err and "finished already" not in first.err
    shutil.rmtree(tmp_path / "run/cups")
    second = attractor("demo", "--output_dir", tmp_path / "run")
    assert first.out == second.out and "run has finished" in second.err and "cups has finished" not in second.err
    counts = [float(count) for count in re.findall(r"([\d.]+) iterations a token \| (?!cup \d)", first.out)]
    assert counts[:2] == [0, 1] and 1 < counts[2] < counts[3]
    assert re.search(
        r"(?s)Where does it end.*proposal only +0.0 iterations a token \| cup \d, wrong.*bits per byte", first.out
    )
    assert (tmp_path / "run/model.safetensors").is_file() and (tmp_path / "run/cups/model.safetensors").is_file()


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("matplotlib", ["show", "training", "MODEL", "--plot", "never.png"], "eval"),
        ("lm_eval", ["eval", "lambada", "MODEL", "--data", "any.jsonl"], "eval"),
        ("wandb", ["train", "demo", "--output_dir", "never", "--report_to", "wandb"], "wandb"),
    ],
)
def test_a_missing_extra_names_its_install_command(attractor, trained_folder, module, arguments, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    result = attractor(*(trained_folder if word == "MODEL" else word for word in arguments))
    assert result.status == 1 and f'pip install ".[{extra}]"' in result.err
