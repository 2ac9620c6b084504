"""`attractor train worked-examples` and its study, on a tiny random backbone."""

import io
import json
import re
from random import Random

import pytest
import torch
from safetensors.torch import load_file

from attractor_data.tokenization.bpe import train_tokenizer
from attractor_data.worked.examples import WorkedExample
from attractor_data.worked.generators import generate_examples
from attractor_eval.steps import solve_examples
from attractor_hub import load_language_model
from attractor_training.accelerator import open_accelerator
from attractor_training.loop.counters import counted_flops
from attractor_training.recipes.loading import load_recipe
from attractor_training.studies import worked
from attractor_training.tasks import worked_examples
from attractor_training.tasks.opening import make_task
from attractor_training.tasks.worked_rows import RowWriter
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import write_rows
from forks import finish, start_processes
from helpers import as_if_killed, flags, metrics

SMALL = {"hidden_size": 12, "intermediate_size": 12, "num_attractor_layers": 1, "max_steps": 6, "batch_tokens": 200}
SMALL |= {"max_length": 5, "eval_sequences": 2, "mixed_precision": "no", "warmup_steps": 0}
COLOURS = ["red", "blue", "light green"]


def lamp_row(rng, num_steps):
    """A task that no generator has: lamps are lit in colours, and the question asks for the latest colour of one."""
    events = [(rng.choice(["Ann", "Bo"]), rng.choice(COLOURS)) for _ in range(num_steps)]
    asked, _ = rng.choice(events)
    question = " ".join(f"{name} lights {colour}." for name, colour in events) + f" What has {asked}?"
    return {"question": question, "steps": [" ".join(event) for event in events], "answer": dict(events)[asked]}


@pytest.fixture(scope="module")
def backbone(tmp_path_factory):
    texts = [f"Q: {example.question} {example.answer}" for example in generate_examples("swaps", 50, 4, "words")]
    texts += [f"Q: {lamp_row(Random(seed), 4)['question']} A: Answer:" for seed in range(50)]
    tokenizer = train_tokenizer(iter(texts), 420, 10**6)
    folder = tmp_path_factory.mktemp("backbone")
    torch.manual_seed(0)
    fields = {"vocab_size": len(tokenizer), "eos_token_id": tokenizer.eos_token_id, "max_position_embeddings": 2048}
    tiny_backbone("llama", **fields).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def lamps(tmp_path_factory):
    rng = Random(0)
    return write_rows(
        tmp_path_factory.mktemp("data") / "lamps.jsonl", [lamp_row(rng, 1 + row % 4) for row in range(400)]
    )


@pytest.fixture(scope="module")
def learned(backbone, lamps, tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    sizes = {"hidden_size": 36, "intermediate_size": 36, "num_attractor_layers": 2, "batch_tokens": 400}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worked_examples, "_REVIEW_STEPS", 25)
        train(load_recipe("worked-examples", backbone=backbone, data=lamps, mixed_precision="no", **sizes), folder)
    return folder


@pytest.mark.slow
def test_it_learns_a_new_task_stops_and_answers_longer_questions(learned, attractor, tmp_path):
    results = json.loads((learned / "results.json").read_text())
    assert results["has_learned"] and results["totals"]["steps"] < 1500
    assert metrics(learned)[-1]["learning_rate"] < 0.02 * metrics(learned)[50]["learning_rate"]
    assert "lights" not in (learned / "README.md").read_text() + json.dumps(results)

    rng = Random(1)
    longer = write_rows(tmp_path / "longer.jsonl", [lamp_row(rng, length) for length in [2] * 10 + [12] * 20])
    scores = json.loads(attractor("eval", "answers", learned, "--data", longer, "--json").out)
    assert scores["by_steps"]["2"] == {"exact_match": 1, "n": 10}
    assert scores["by_steps"]["12"]["exact_match"] >= 0.9


@pytest.mark.slow
def test_the_learned_model_answers_however_it_is_asked_and_shows_its_steps(learned, attractor, tmp_path, monkeypatch):
    question = "Ann lights red. Bo lights blue. Ann lights light green. What has Ann?"
    for cue in ("", " ", "\nA:", "\nA: ", " Answer:"):
        assert attractor("generate", learned, question + cue).out.removeprefix(question + cue).strip() == "light green"
    lines = question.replace(". ", ".\n")
    assert attractor("generate", learned, lines).out == f"{lines} light green\n"
    monkeypatch.setattr("sys.stdin", io.StringIO(question))
    assert attractor("chat", learned).out.strip() == "light green"

    shown = attractor("show", "steps", learned, question, "--plot", tmp_path / "steps.png").out
    rows = [line.split("  ") for line in shown.splitlines() if line.endswith(".")]
    assert [[cell.strip() for cell in row if cell.strip()][1:] for row in rows] == [
        ["Ann red", "Ann lights red."],
        ["Bo blue", "Bo lights blue."],
        ["Ann light green", "Ann lights light green."],
    ]
    assert "(1: Bo, " in shown and (tmp_path / "steps.png").is_file()

    pieces = ["Ann lights red.", "Bo lights blue.", "What has Bo?"]
    examples = [WorkedExample.of(pieces, ["Ann red", f"Bo {colour}"], colour) for colour in ("blue", "red")]
    right, wrong = solve_examples(*load_language_model(str(learned)), examples)
    assert right.is_right and "after 'Bo lights blue.' it holds 'Bo blue' in place of 'Bo red'" in wrong.mistake


def test_each_step_and_answer_stands_where_the_text_says_it(backbone):
    _, tokenizer = load_language_model(str(backbone))
    tokenizer.chat_template = "<s>{{ messages[0].content }}</s>"
    writer = RowWriter(tokenizer)
    example = WorkedExample.of(["Zoë has <|eos|>.", "So?", "Bo has 2,", "and?"], ["Zoë ü", None, "Bo 2"], "2 é")
    earlier = WorkedExample.of(["Cy?"], [None], "no")
    endings = set()
    for seed in range(150):
        row = writer.framed(Random(seed), example, earlier)
        held = {
            tokenizer.decode(row.token_ids[: at + 1])[-4:]: tokenizer.decode(step).strip()
            for at, step in row.steps.items()
        }
        assert held == {"s|>.": "Zoë ü", "s 2,": "Bo 2"}
        assert tokenizer.eos_token_id not in row.token_ids
        # From any place where the answer is due, following the labels of the row's end writes the same answer.
        answer = writer.tokens_of(" 2 é")
        assert tuple(row.token_ids[-len(answer) :]) == answer
        assert [row.answers[len(row.token_ids) - back] for back in range(len(answer), 0, -1)] == [
            *answer[1:],
            tokenizer.eos_token_id,
        ]
        endings |= {
            tokenizer.decode(row.token_ids[: at + 1]).rpartition("and?")[2]
            for at in row.answers
            if row.answers[at] == answer[0]
        }
    assert endings >= {"", "\n", "\nA:", "\nAnswer:", " A:"}


@pytest.mark.parametrize("data", ["file", "swaps"])
def test_it_resumes_bit_for_bit_and_says_that_it_has_not_learned(backbone, lamps, tmp_path, caplog, data):
    recipe = load_recipe(
        "worked-examples", backbone=backbone, data=lamps if data == "file" else data, save_steps=3, **SMALL
    )
    train(recipe, tmp_path)
    unbroken = as_if_killed(tmp_path)
    assert not train(recipe, tmp_path)["has_learned"]
    assert (tmp_path / "model.safetensors").read_bytes() == unbroken
    assert "has not learned the task" in caplog.text and "Raise --max_steps" in caplog.text
    assert "has not learned" in (tmp_path / "README.md").read_text()
    weights = load_file(tmp_path / "model.safetensors")
    assert torch.equal(
        weights["model.backbone.embed_tokens.weight"],
        load_file(backbone / "model.safetensors")["model.embed_tokens.weight"],
    )


def test_a_run_on_steps_that_follow_from_nothing_ends_early_and_says_that_it_is_stuck(
    backbone, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(worked_examples, "_REVIEW_STEPS", 4)
    monkeypatch.setattr(worked_examples, "_STUCK_REVIEWS", 3)
    rng = Random(0)
    rows = [lamp_row(rng, 3) | {"steps": rng.choices(COLOURS, k=3)} for _ in range(100)]
    fields = SMALL | {"max_steps": 900, "batch_tokens": 60}
    results = train(
        load_recipe("worked-examples", backbone=backbone, data=write_rows(tmp_path / "a.jsonl", rows), **fields),
        tmp_path / "run",
    )
    assert "The model is stuck" in caplog.text and results["totals"]["steps"] < 200


def test_the_models_sizes_come_from_the_data_and_validation_rows_are_not_trained_on(backbone, tmp_path):
    long_sentence = "Ann " + "lights red " * 20 + "."
    rows = [lamp_row(Random(seed), 2) for seed in range(6)] * 4 + [
        {"question": f"{long_sentence} So?", "steps": ["red" + " red" * 10], "answer": "red"}
    ]
    recipe = load_recipe("worked-examples", backbone=backbone, data=write_rows(tmp_path / "a.jsonl", rows), **SMALL)
    with open_accelerator(recipe, tmp_path) as accelerator:
        task = make_task(recipe, accelerator, None)
    config = task.model.config
    assert config.step_slots in (11, 12) and config.step_window > 42 + 11
    assert config.solver_max_iter > config.solver_block_size * config.step_slots
    held_out = {example.question for example in task._data.validation}
    assert held_out and not held_out & {example.question for example in task._data.known_examples}


def test_two_processes_take_the_steps_of_one(backbone, tmp_path):
    fields = SMALL | {"backbone": backbone, "data": "swaps", "max_steps": 3, "batch_tokens": 400}
    finish(
        start_processes(
            2, "-m", "attractor_training", "worked-examples", *flags(fields), "--output_dir", tmp_path / "two"
        )
    )
    train(load_recipe("worked-examples", **fields), tmp_path / "one")
    one, two = ([row["loss"] for row in metrics(tmp_path / name)] for name in ("one", "two"))
    assert two == pytest.approx(one, rel=1e-3)


@pytest.mark.parametrize("reads_steps", [True, False])
def test_the_flops_are_near_torchs_count(backbone, tmp_path, reads_steps):
    recipe = load_recipe(
        "worked-examples", backbone=backbone, data="swaps", reads_steps=reads_steps, batch_tokens=1, max_length=8
    )
    with open_accelerator(recipe, tmp_path) as accelerator:
        task = make_task(recipe, accelerator, None)
        task.start(None)
        batch = task.next_batch()
        counted = counted_flops(lambda: task.loss(task.model, batch.micro_batches[0])[0].backward())
    ours = batch.items * task.flops(
        task.metrics(batch.totals | {"items": batch.items, "wrong_steps": 0, "wrong_answers": 0})
    )
    assert ours == pytest.approx(counted, rel=0.15)


@pytest.mark.slow
def test_the_study_gives_the_layers_without_a_loop_the_same_flops(backbone, attractor, tmp_path, monkeypatch):
    monkeypatch.setattr(worked, "STORIES_BY_LENGTH", {2: 2, 3: 2})
    lamps = write_rows(tmp_path / "lamps.jsonl", [lamp_row(Random(0), 1)])
    fields = SMALL | {"backbone": backbone, "seeds": 1, "output_dir": tmp_path, "test_data": lamps}
    fields |= {"max_steps": 30, "max_length": 2}
    result = attractor("study", "liars", *flags(fields))
    assert not result.status and "lamps.jsonl" in result.out and (tmp_path / "liars.png").is_file()
    rows = json.loads((tmp_path / "liars.json").read_text())["recipes"]["liars"]
    looped, unlooped = (rows[label]["runs"]["1"] for label in ("Attractor", "No loop"))
    assert 1 <= unlooped["flops"] / looped["flops"] < 1.5
    assert list(looped["accuracy"]) == ["Validation", "lamps.jsonl", "2"]


def test_a_model_goes_on_with_this_recipe_and_the_others_say_why_not(backbone, lamps, attractor, tmp_path):
    first = tmp_path / "first"
    train(load_recipe("worked-examples", backbone=backbone, data=lamps, **SMALL), first)
    more = SMALL | {"data": "swaps", "max_steps": 1, "learning_rate": 1e-9, "muon_learning_rate": 1e-9}
    train(load_recipe("worked-examples", init_from=first, **more), tmp_path / "more")
    torch.testing.assert_close(*(load_file(tmp_path / run / "model.safetensors") for run in ("first", "more")))
    vocabularies = [
        set(json.loads((tmp_path / run / "config.json").read_text())["step_vocabulary"]) for run in ("first", "more")
    ]
    assert vocabularies[0] < vocabularies[1]
    for arguments, advice in [
        (("train", "finetune", "--init_from", first, "--dry_run"), "the recipe worked-examples"),
        (("train", "liars", "--init_from", "liars", "--dry_run"), "attractor convert liars"),
        (("export", first, tmp_path / "export", "--data", lamps), "leave just its backbone"),
    ]:
        refused = attractor(*arguments)
        assert refused.status and advice in refused.err


def test_a_dry_run_reads_the_file_and_other_commands_point_to_it(backbone, lamps, attractor, tmp_path):
    plan = ("train", "worked-examples", "--backbone", backbone, "--dry_run", "--data")
    assert re.search(r"lights red\. \[(Ann|Bo) red\] \| .* -> red", attractor(*plan, lamps).out)
    no_steps = write_rows(tmp_path / "a.jsonl", [{"question": "A. B?", "answer": "c"}])
    assert "no column 'steps'" in attractor(*plan, no_steps).err
    assert "train worked-examples" in attractor("data", lamps).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--train_tokens", 9], "is not a field"),
        (["--gradient", "phantom"], "is not a field"),
        (["--input_column", "a"], "is for your own files"),
        (["--backbone_training", "lora"], "never runs the backbone"),
    ],
)
def test_what_does_not_apply_is_refused(backbone, attractor, words, message):
    assert message in attractor("train", "liars", "--backbone", backbone, "--dry_run", *words).err
