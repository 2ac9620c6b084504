import json
from unittest.mock import patch

import pytest
import torch
from filelock import FileLock
from transformers import AutoModelForCausalLM, AutoTokenizer, pipeline

from attractor_data.sequences.generators import generate
from attractor_eval.sequences import right_answers
from attractor_training.loop.steps import Loop
from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.storing import resolved_fields
from attractor_training.tasks.curriculum import Curriculum
from attractor_training.tasks.sequence_encoding import generator_tokenizer
from attractor_training.train import train
from forks import finish, python, start_processes
from helpers import WITHOUT_OUR_PACKAGES, flags, metrics

SHORT = {"max_steps": 12, "hidden_size": 16, "batch_tokens": 60, "eval_lengths": "3,9", "eval_sequences": 8}
SHORT |= {"curriculum_patience": 3, "max_length": 9}


@pytest.fixture(scope="session")
def cups_folder(common_folder):
    recipe = load_recipe("cups", max_steps=400, max_length=9, batch_tokens=384, eval_lengths=[9], eval_sequences=50)
    with FileLock(common_folder / "cups.lock"):
        train(recipe, common_folder / "cups")
    return common_folder / "cups"


def test_solving_answers_what_the_proposal_cannot_past_the_trained_length(cups_folder):
    model, tokenizer = AutoModelForCausalLM.from_pretrained(cups_folder), AutoTokenizer.from_pretrained(cups_folder)
    games = [game for swaps in (15, 22) for game in generate("cups", swaps, 50, "test")]
    prompts = tokenizer([" ".join(game.words) for game in games], padding=True, return_tensors="pt")

    def right(**budget):
        said = tokenizer.batch_decode(model.generate(**prompts, max_new_tokens=1, **budget)[:, -1:])
        assert set(said) <= set("12345")
        return sum(answer == game.labels[-1] for answer, game in zip(said, games, strict=True))

    assert right() >= 90 and right(solver_max_iter=0) <= 35
    lengths = [row["length"] for row in metrics(cups_folder)]
    assert lengths == sorted(lengths) and sorted(set(lengths)) == [4, 5, 6, 7, 9]


def test_the_command_the_pipeline_and_the_cards_snippet_give_the_one_answer(attractor, cups_folder):
    assert attractor("generate", cups_folder, "3 1-3 4-5 1-2").out == "3 1-3 4-5 1-2 2\n"
    generator = pipeline("text-generation", model=str(cups_folder))
    assert generator("3 1-3 4-5 1-2", return_full_text=False)[0]["generated_text"] == "2"
    snippet = (cups_folder / "README.md").read_text().split("```python\n")[1].split("```")[0]
    ((words, labels),) = generate("cups", 3, 1, "example")
    assert " ".join(words) in snippet
    assert python("-c", WITHOUT_OUR_PACKAGES + snippet, cwd=cups_folder.parent) == labels[-1] + "\n"


def test_a_pushed_model_answers_from_the_hub(attractor, cups_folder, hub):
    assert attractor("push", cups_folder, "someone/cups").status == 0
    assert attractor("generate", "someone/cups", "3 1-3 4-5 1-2").out == "3 1-3 4-5 1-2 2\n"


@pytest.mark.parametrize(("prompt", "message"), [("3 1-6", "'1-6', which the model never learned"), (" ", "empty")])
def test_a_prompt_that_the_model_cannot_read_is_refused(attractor, cups_folder, prompt, message):
    result = attractor("generate", cups_folder, prompt)
    assert result.status == 1 and message in result.err


def test_eval_scores_a_generator_or_a_file_by_length(attractor, cups_folder, tmp_path):
    command = ["eval", "sequences", cups_folder, "--json", "--data"]
    scores = json.loads(attractor(*command, "cups", "--lengths", 4, 12, "--limit", 20).out)
    assert list(scores["by_length"]) == ["4", "12"] and scores["sequences"] == 40 and scores["accuracy"] > 0.9
    (tmp_path / "d.csv").write_text("prompt,answer\n3 1-3,1\n3 1-3 4-5,1\n3 1-3 4-5 1-2,5\n")
    by_length = json.loads(attractor(*command, tmp_path / "d.csv").out)["by_length"]
    assert {length: one["exact_match"] for length, one in by_length.items()} == {"2": 1, "4": 0.5}
    assert "does not apply" in attractor(*command, "cups", "--label_column", "x").err
    assert "past the model's context" in attractor(*command, "cups", "--lengths", 10**9).err


def test_exact_match_asks_for_every_label_and_accuracy_for_the_last():
    logits = torch.eye(3).expand(3, 3, 3)
    last, every = right_answers(logits, torch.tensor([[0, 1, -100], [2, 1, -100], [0, -100, 0]]))
    assert (last.tolist(), every.tolist()) == ([True, True, False], [True, False, False])


def test_the_curriculum_lengthens_on_mastery_or_when_its_patience_ends():
    def lengths(accuracy, **fields):
        curriculum, recipe = Curriculum(10), load_recipe("cups", curriculum_accuracy=0.9, **fields)
        return [curriculum.advance(accuracy, recipe, 15) or curriculum.length for _ in range(25)]

    assert lengths(1.0) == [10] * 10 + [13] * 11 + [15] * 4  # 1 - 0.8¹¹ is the first above 0.9
    assert lengths(0.85) == [10] * 25
    assert lengths(0.0, curriculum_patience=20) == [10] * 19 + [13] * 6


@pytest.mark.parametrize("recipe", ["sequences", "transformer-sequences"])
def test_users_own_pairs_are_learned(attractor, tmp_path, recipe):
    rows = "".join(f"{number},{('is even', 'is odd')[number % 2]}\n" for number in range(400))
    (tmp_path / "d.csv").write_text("question,answer\n" + rows)
    run = {"data": tmp_path / "d.csv", "max_steps": 40, "batch_tokens": 96, "output_dir": tmp_path / "run"}
    assert "exact_match_at_3 1" in attractor("train", recipe, *flags(run)).out
    assert attractor("generate", tmp_path / "run", "987").out == "987 is odd\n"


def test_a_resumed_run_goes_on_in_its_curriculum_to_the_same_weights(tmp_path):
    recipe, step = load_recipe("sums", **SHORT | {"max_steps": None, "train_flops": 6e8, "save_steps": 4}), Loop._step
    train(recipe, tmp_path / "unbroken")

    def failing_step(loop):
        if loop.progress.step == 6:
            raise KeyboardInterrupt
        return step(loop)

    with patch.object(Loop, "_step", failing_step), pytest.raises(KeyboardInterrupt):
        train(recipe, tmp_path / "run")
    train(recipe, tmp_path / "run")
    assert (tmp_path / "run/model.safetensors").read_bytes() == (tmp_path / "unbroken/model.safetensors").read_bytes()
    *_, before_last, last = metrics(tmp_path / "run")
    assert before_last["flops"] < 6e8 <= last["flops"] and last["learning_rate"] < recipe.learning_rate / 2


def test_two_processes_with_accumulation_take_the_steps_of_one(attractor, tmp_path):
    arguments = ["cups", *flags(SHORT), "--output_dir"]
    attractor("train", *arguments, tmp_path / "one")
    finish(
        start_processes(2, "-m", "attractor_training", *arguments, tmp_path / "two", "--per_device_train_batch_size", 2)
    )
    one, two = (metrics(tmp_path / name) for name in ("one", "two"))
    for name in ("length", "labels", "solver_iterations", "flops"):
        assert [row[name] for row in one] == [row[name] for row in two]
    assert two[0]["grad_norm"] == pytest.approx(one[0]["grad_norm"], rel=1e-4)
    assert two[-1]["eval_sequences"] == 16


@pytest.mark.parametrize("task", ["cups", "sums"])
@pytest.mark.parametrize("baseline", ["transformer", "parcae"])
def test_a_baseline_has_our_curriculum_batch_optimizer_and_width(task, baseline):
    ours, theirs = resolved_fields(load_recipe(task)), resolved_fields(load_recipe(f"{baseline}-{task}"))
    different = {name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name]}
    assert different <= {"preset", "max_steps", "train_flops", "sliding_window"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sequences", "--data", "cups"], "--max_length"),
        (["cups", "--label_column", "x"], "for your own files"),
        (["cups", "--eval_lengths", "4,0"], "1 or more"),
        (["cups", "--eval_lengths", "many"], "whole number"),
        (["cups", "--eval_lengths", "1e9"], "past the model's context"),
        (["cups", "--max_length", "1e9"], "past the model's context"),
        (["cups", "--vocab_size", 99], "vocab_size cannot set it"),
        (["cups", "--train_flops", 1e9, "--max_steps", 3], "one of max_steps and train_flops"),
        (["cups", "--text_column", "x"], "not a field of a recipe for sequences"),
        (["tiny", "--start_length", 3], "not a field of a recipe for text"),
        (["transformer-cups", "--extra_passes", 3], "not a field of a recipe for a baseline"),
    ],
)
def test_a_bad_recipe_is_refused_before_anything_is_written(attractor, tmp_path, arguments, message):
    result = attractor("train", *arguments, "--output_dir", tmp_path / "run")
    assert result.status == 1 and message in result.err and not (tmp_path / "run").exists()


def test_as_a_chat_a_model_of_sequences_is_given_the_last_prompt_alone():
    tokenizer = generator_tokenizer("cups")
    chat = [{"role": role, "content": text} for role, text in (("user", "1"), ("assistant", "1"), ("user", "3 1-3"))]
    assert tokenizer.apply_chat_template(chat, add_generation_prompt=True).input_ids == tokenizer("3 1-3").input_ids
    answered = tokenizer.apply_chat_template([*chat, chat[1]], return_assistant_tokens_mask=True)
    assert answered.input_ids == tokenizer("3 1-3 1").input_ids and answered.assistant_masks == [0, 0, 1]
