import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.plan import plan
from attractor_training.recipes.schema import GridRecipe, PretrainedRecipe, SequenceRecipe, TextRecipe, WorkedRecipe
from attractor_training.recipes.shipped import SHIPPED_RECIPES
from attractor_training.recipes.storing import resolved_fields
from helpers import ROOT

# The paper's appendix, for 140M, 370M and 770M.
APPENDIX = {
    "hidden_size": (1024, 1280, 1280),
    "intermediate_size": (4096, 5120, 5120),
    "num_attention_heads": (8, 10, 10),
    "num_backbone_layers": (7, 15, 35),
    "num_attractor_layers": (1, 2, 2),
    "solver_max_iter": (64, 64, 32),
    "solver_min_iter": (6, 8, 6),
    "solver_tol": (3e-4, 2e-4, 1.5e-4),
    "anderson_beta": (1.0, 1.0, 0.96),
    "gradient": ("neumann", "neumann", "implicit"),
    "adjoint_max_iter": (64, 64, 32),
    "adjoint_tol": (3e-4, 2e-4, 1.5e-4),
    "neumann_clip": (None, None, 2.0),
    "gate_init": (0.75, 0.75, 0.73),
    "gate_max": (0.75, 1.0, 0.9),
    "attractor_lr_scale": (0.5, 0.4, 0.4),
    "train_tokens": (11.2e9, 29.6e9, 61.6e9),
    "learning_rate": (8e-3, 8e-3, 5e-3),
    "muon_learning_rate": (8e-3, 8e-3, 6e-3),
    "activation_checkpointing": (False, False, True),
}
AT_EVERY_SIZE = {
    **{"sequence_length": 2048, "vocab_size": 32768, "anderson_window": 5, "adjoint_min_iter": 6, "seed": 42},
    **{"adam_beta1": 0.8, "adam_beta2": 0.95, "adam_epsilon": 1e-10, "weight_decay": 0, "attractor_weight_decay": 0.1},
    **{"muon_momentum": 0.95, "muon_weight_decay": 0.2, "warmup_steps": 0, "cooldown_ratio": 0.5, "max_grad_norm": 1},
    **{"batch_tokens": 256 * 2048, "data": "HuggingFaceFW/fineweb-edu", "data_config": "sample-100BT"},
}


@pytest.mark.parametrize(("column", "name"), list(enumerate(["140m", "370m", "770m"])))
def test_the_papers_recipes_hold_its_appendix(column, name):
    expected = AT_EVERY_SIZE | {field: values[column] for field, values in APPENDIX.items()}
    values = resolved_fields(load_recipe(name))
    assert {field: values[field] for field in expected} == expected


@pytest.mark.parametrize("name", SHIPPED_RECIPES)
def test_a_resolved_recipe_reads_back_as_itself(name, tmp_path, trained_folder):
    values = resolved_fields(load_recipe(name, **{"init_from": trained_folder} if name == "finetune" else {}))
    (tmp_path / "r.yaml").write_text(yaml.safe_dump(values))
    assert resolved_fields(load_recipe(tmp_path / "r.yaml")) == values


@given(rate=st.floats(0, 10), steps=st.integers(1, 10**12), style=st.sampled_from(["{}", "{:_}", " {} "]))
def test_a_flag_and_a_python_value_mean_the_same(rate, steps, style):
    from_flags = load_recipe("tiny", learning_rate=repr(rate), max_steps=style.format(steps))
    assert (from_flags.learning_rate, from_flags.steps) == (rate, steps)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_reads_as_people_write_it(tmp_path, encoding):
    text = "# café\r\n\r\nlearning_rate: 8e-3\r\ntrain_tokens: 1.5e6\r\nmixed_precision: no\r\ngradient: phantom\r\n"
    (tmp_path / "r.yaml").write_bytes(text.encode(encoding))
    recipe = load_recipe(tmp_path / "r.yaml")
    assert (recipe.learning_rate, recipe.train_tokens, recipe.mixed_precision) == (0.008, 1_500_000, "no")
    assert recipe.model == {"gradient": "phantom"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learnig_rate: 1", "Did you mean 'learning_rate'"),
        ("max_steps: 2.5", "whole number"),
        ("seed: 1\nseed: 2", "line 2: seed is set twice"),
        ("seed: 1\ndata: [", "not valid YAML"),
        ("data: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("- tiny", "no recipe"),
        ("format_version: 2", "Upgrade"),
        ("extends: 140", "Did you mean '140m'"),
        ("cooldown_ratio: 2", "too large"),
        ("learning_rate: .inf", "r.yaml: learning_rate must be a finite number"),
        ("eval_steps: often", "must be a whole number or 'auto', but is 'often'"),
        ("fsdp: maybe", "must be true or false"),
        ("max_steps: true", "whole number"),
        ("data: [a.txt, {b.txt: 2}]", "must be text"),
        ("layer_types: []", "must be a list"),
        ("extra_losses: mine", "names with weights"),
        ("task: chess", "task must be 'text', 'pretrained', 'sequences', 'worked_examples' or 'puzzles'"),
        ("task: text\npreset: sudoku-cpu", "sudoku-cpu is for the task puzzles"),
        ("extends: [tiny, nothing]", "but is 'nothing'"),
        ("push_to_hub: true", "hub_model_id"),
        ("hub_model_id: me/model", "do nothing without"),
    ],
)
def test_a_bad_recipe_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_recipe(tmp_path / "r.yaml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["140"], "Did you mean '140m'"),
        (["tiny", "--solver_toll", "1"], "Did you mean 'solver_tol'"),
        (["tiny", "--max_steps", "0"], "error: --max_steps must be 1 or more, but is 0.\n"),
        (["tiny", "--solver", "newton"], "Unknown solver"),
        (["tiny", "--solver_max_iter", "-1"], "0 or more"),
        (["tiny", "--batch_tokens", "1000"], "must be a multiple of sequence_length"),
        (["sudoku-narrow", "--max_calls", "1"], "needs 2 for any answer"),
        (["tiny", "--seed", "1", "2"], "Unexpected argument '2'"),
        (["cups", "--data", "a.csv", "b.csv"], "a glob in quotes"),
    ],
)
def test_a_bad_flag_ends_the_command_with_a_message(attractor, arguments, message):
    result = attractor("train", *arguments, "--dry_run")
    assert result.status == 1 and message in result.err


def test_a_recipe_takes_what_it_leaves_out_from_the_one_it_extends(tmp_path):
    (tmp_path / "r.yaml").write_text("extends: parcae-770m\ndata: other/set\nseed: 7")
    recipe = load_recipe(tmp_path / "r.yaml")
    assert (recipe.preset, recipe.learning_rate, recipe.muon_weight_decay) == ("parcae-770m", 0.006, 0.2)
    assert (recipe.seed, recipe.data, recipe.data_config) == (7, "other/set", None)


def test_each_recipe_in_a_list_to_extend_is_laid_over_the_one_before(tmp_path):
    (tmp_path / "r.yaml").write_text("extends: [140m, demo]\nseed: 7")
    recipe = load_recipe(tmp_path / "r.yaml")
    assert (recipe.preset, recipe.sequence_length, recipe.data_config, recipe.seed) == ("tiny", 2048, None, 7)


@pytest.mark.parametrize(
    ("text", "task", "recipe_class"),
    [
        ("task: text", "text", TextRecipe),
        ("task: pretrained", "pretrained", PretrainedRecipe),
        ("task: sequences", "sequences", SequenceRecipe),
        ("task: worked_examples", "worked_examples", WorkedRecipe),
        ("task: puzzles", "puzzles", GridRecipe),
        # Release 0.1 had these ways to say the same.
        ("preset: parcae-tiny", "text", TextRecipe),
        ("preset: pretrained", "pretrained", PretrainedRecipe),
        ("preset: pretrained\ntask: sequences", "worked_examples", WorkedRecipe),
        ("extends: liars\ntask: sequences", "worked_examples", WorkedRecipe),
        ("preset: maze-cpu", "puzzles", GridRecipe),
    ],
)
def test_the_task_chooses_the_recipe_class(tmp_path, text, task, recipe_class):
    (tmp_path / "r.yaml").write_text(text)
    recipe = load_recipe(tmp_path / "r.yaml")
    assert type(recipe) is recipe_class and resolved_fields(recipe)["task"] == task


def test_a_flag_says_what_it_drops_from_a_stored_recipe(attractor, tmp_path):
    stored = resolved_fields(load_recipe("tiny", data="a.txt", encoding="cp1251"))
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(stored))
    command = ["train", tmp_path / "recipe.yaml", "--dry_run", "--data", "b.txt"]
    (warning,) = attractor(*command).err.splitlines()
    assert "encoding: cp1251. It is dropped, because --data is given" in warning
    assert not attractor(*command, "--encoding", "cp1251").err
    assert not attractor("train", "140m", "--dry_run", "--data", "b.txt").err


def test_other_data_drops_the_recipes_hub_configuration(corpus_file):
    assert load_recipe("140m", data=str(corpus_file)).data_config is None


def test_a_dry_run_prints_the_plan_and_writes_nothing(attractor, tmp_path):
    result = attractor("train", "140m", "--dry_run", "--output_dir", tmp_path / "run")
    assert "134,237,184" in result.out and "21,363" in result.out and "FLOPs" in result.out and "GB" in result.out
    assert not (tmp_path / "run").exists()
    # No machine could allocate this one.
    assert plan(load_recipe("770m", hidden_size=1280 * 256))["parameters"] > 4e13


@pytest.mark.parametrize(("processes", "micro_batch", "accumulation"), [(1, 32, 8), (8, 32, 1), (32, 8, 1), (6, 32, 2)])
def test_accumulation_follows_from_the_global_batch(processes, micro_batch, accumulation):
    figures = plan(load_recipe("140m"), processes)
    assert (figures["micro_batch"], figures["accumulation_steps"]) == (micro_batch, accumulation)


@pytest.mark.parametrize(("name", "processes"), [("one_gpu", 1), ("eight_gpus", 8), ("several_nodes", 32)])
def test_accelerate_reads_the_example_configurations(name, processes):
    from accelerate.commands.config.config_args import load_config_from_file

    config = load_config_from_file(str(ROOT / "examples/launch" / f"{name}.yaml"))
    assert json.loads(json.dumps(config.to_dict()))["num_processes"] == processes
