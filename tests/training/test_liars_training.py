"""`attractor train liars` and its study, on a tiny random backbone."""

import itertools
import json
import math
import re

import pytest
import torch
from safetensors.torch import load_file

from attractor_data.sequences.liar_wordings import FEW, MANY
from attractor_data.sequences.liars import stories
from attractor_data.tokenization.bpe import train_tokenizer
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_hub import load_language_model
from attractor_training.accelerator import open_accelerator
from attractor_training.loop.counters import counted_flops
from attractor_training.recipes.loading import load_recipe
from attractor_training.studies import liars_exam
from attractor_training.studies.gru_block import GRU
from attractor_training.studies.liars import LiarsStudy
from attractor_training.studies.liars_exam import Candidate, Exam, GeneratedTest
from attractor_training.studies.study import Request
from attractor_training.tasks.curriculum import Curriculum
from attractor_training.tasks.opening import make_task
from attractor_training.tasks.story_data import StoryData
from attractor_training.train import train
from backbones import tiny_backbone, working_graft
from forks import finish, start_processes
from helpers import as_if_killed, flags, metrics

SMALL = {"hidden_size": 16, "intermediate_size": 16, "max_steps": 6, "batch_tokens": 200, "max_length": 5}
SMALL |= {"eval_lengths": 2, "eval_sequences": 2, "mixed_precision": "no", "warmup_steps": 0, "solver_max_iter": 4}


@pytest.fixture(scope="module")
def backbone(tmp_path_factory):
    texts = [f"Question: {one.text} {one.answer}" for one in stories(200, 5, wordings=FEW)]
    tokenizer, folder = train_tokenizer(iter(texts), 600, 10**6), tmp_path_factory.mktemp("backbone")
    ends = {"eos_token_id": tokenizer.eos_token_id, "max_position_embeddings": 2048}
    tiny_backbone("llama", vocab_size=len(tokenizer), **ends).save_pretrained(folder)
    tokenizer.chat_template = PLAIN_CHAT_TEMPLATE
    tokenizer.save_pretrained(folder)
    return folder


def test_each_label_stands_where_the_text_says_it(backbone):
    (model, tokenizer), cues = load_language_model(str(backbone)), set()
    data = StoryData(load_recipe("liars"), tokenizer, model.get_input_embeddings().weight, has_gate=True)
    assert len({data.hash_of(each.speaker) for each in stories(1, 50)[0].statements}) > 45
    for row in (row for step in range(12) for row in data.draw(Curriculum(8), step, step % 2)):
        known, marked = {}, [at for at, truth in enumerate(row.truths) if truth >= 0]
        for at in marked:
            if (text := tokenizer.decode(row.tokens[: at + 1])).endswith("."):
                sentence = re.split(r"[.:] ", text.removeprefix(tokenizer.bos_token))[-1]
                known[person := sentence.split()[0]] = row.truths[at]
            elif not text.endswith("?"):
                assert known[person := re.findall(r"[A-Z][a-z]+", text)[-1]] == row.truths[at]
            else:
                assert tokenizer.decode(row.spoken[at]) == (" No", " Yes")[row.truths[at]]
                continue
            assert row.hashes[at] == data.hash_of(person)
        spoken = [at for at, token in enumerate(row.spoken) if token >= 0]
        assert bool(spoken) == bool(marked) == bool(row.questions)
        if spoken:
            assert (
                row.spoken[-2:]
                == [row.tokens[-1], tokenizer.eos_token_id]
                == [row.spoken[row.questions[-1]], row.spoken[-1]]
            )
            cues.add(tokenizer.decode(row.tokens[row.questions[-1] + 1 : -1]))
    assert cues >= {"", "\nA:", "\nAnswer:", "\nassistant:"}


@pytest.mark.parametrize("trained", ["frozen", "full"])
def test_it_trains_resumes_bit_for_bit_and_says_what_it_is(backbone, tmp_path, trained):
    recipe = load_recipe("liars", backbone=backbone, backbone_training=trained, save_steps=3, **SMALL)
    train(recipe, tmp_path)
    unbroken, logged = load_file(tmp_path / "model.safetensors"), metrics(tmp_path)
    assert [(row["easy_levels"], row["length"]) for row in logged] == [(3, 4), (2, 4), (1, 4), (0, 4), (0, 5), (0, 5)]
    as_if_killed(tmp_path)
    train(recipe, tmp_path)
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), unbroken, rtol=0, atol=0)
    assert json.loads((tmp_path / "generation_config.json").read_text())["do_sample"] is False
    card = (tmp_path / "README.md").read_text()
    assert unbroken["model.attractor_output.weight"].any() and "not zero-shot" in card and "skips the" not in card


def test_polishing_is_the_runs_last_share_with_heavier_labels_and_more_words(backbone, tmp_path):
    fields = SMALL | {"backbone": backbone, "start_length": None, "max_length": 12, "polish_weight": 5}
    with open_accelerator(recipe := load_recipe("liars", polish_ratio=0.25, **fields), tmp_path) as accelerator:
        task = make_task(recipe, accelerator, None)
        task.start(None)
        task.model.train()
        part, losses, words = task.next_batch().micro_batches[0], [], []
        for share in (0.74, 0.75):
            words.append(set())
            for _ in range(10):
                task.observe({"run_share": share, "accuracy": 0})
                words[-1] |= set(task.tokenizer.decode(task.next_batch().micro_batches[0]["input_ids"][0]).split())
            losses.append(task.loss(task.model, part)[0].item())
    inputs = {name: value for name, value in part.items() if name != "questions"}
    each = task.model(**inputs, skip_logits=True, num_items_in_batch=1).extra_losses
    heavy = each["output_gate"].sum().item()
    for row in each["token_labels"].tolist():
        first_mistake = next((at for at, loss in enumerate(row) if math.exp(-loss) <= 0.5), len(row))
        heavy += sum(row[: first_mistake + 1])
    assert losses[1] - losses[0] == pytest.approx(4 * heavy, rel=1e-4)
    assert len({*MANY.verbs} & words[0] - {*FEW.verbs}) < 2 < len({*MANY.verbs} & words[1] - {*FEW.verbs})


def test_a_run_goes_on_with_its_own_recipe_and_the_others_say_why_not(backbone, attractor, tmp_path):
    first, more = tmp_path / "first", SMALL | {"max_steps": 1, "output_dir": tmp_path / "more"}
    train(load_recipe("liars", backbone=backbone, **SMALL), first)
    assert (first / "model.safetensors").stat().st_mode == (first / "config.json").stat().st_mode
    still = {"learning_rate": 1e-9, "muon_learning_rate": 1e-9}
    assert not attractor("train", "liars", "--init_from", first, *flags(more | still)).status
    torch.testing.assert_close(*(load_file(run / "model.safetensors") for run in (first, more["output_dir"])))
    (tmp_path / "runs" / "liars").mkdir(parents=True)
    for arguments, advice in [
        (("train", "finetune", "--init_from", first), "the recipe that trained it"),
        (("train", "liars", "--init_from", "liars"), "attractor convert liars"),
        (("train", "liars", "--init_from", tmp_path / "runs" / "liars"), "has no config.json"),
        (("study", "liars", "--test_data", tmp_path / "missing.json"), "missing.json"),
    ]:
        refused = attractor(*arguments, "--dry_run")
        assert refused.status and advice in refused.err


def test_two_processes_take_the_steps_of_one(backbone, tmp_path):
    fields = SMALL | {"backbone": backbone, "max_steps": 3, "batch_tokens": 400}
    finish(start_processes(2, "-m", "attractor_training", "liars", *flags(fields), "--output_dir", tmp_path / "two"))
    train(load_recipe("liars", **fields), tmp_path / "one")
    one, two = ([row["loss"] for row in metrics(tmp_path / name)] for name in ("one", "two"))
    assert two == pytest.approx(one, rel=1e-2)


@pytest.mark.parametrize("index", range(5))
def test_each_systems_flops_are_near_torchs_count(backbone, tmp_path, index):
    study = LiarsStudy(Request("liars", ["tiny"], [], SMALL | {"backbone": backbone, "batch_tokens": 40}))
    recipe = [system.recipe for system in study.comparisons["liars-short"] if not system.first_seed_only][index]
    with open_accelerator(recipe, tmp_path) as accelerator:
        task = make_task(recipe, accelerator, None)
        ours, counted = both_counts(task)
    assert ours == pytest.approx(counted, rel=0.3)  # the counter sees padding, and all of a window's keys


def both_counts(task):
    task.start(None)
    task.model.train()
    # The first call checks once that a custom block, such as the GRU, is causal. That is no part of a step.
    task.loss(task.model, task.next_batch().micro_batches[0])
    ours = counted = 0
    for _ in range(4):
        batch, totals = task.next_batch(), {}

        def step(batch=batch, totals=totals):
            loss, sums = task.loss(task.model, batch.micro_batches[0])
            loss.backward()
            totals.update({name: float(value.sum()) for name, value in sums.items()}, **batch.totals)

        counted += counted_flops(step)
        measured = task.metrics(totals | {"items": batch.items})
        ours += batch.items * task.flops(measured, masked_too=True)
        task.observe(measured | {"run_share": 0})
    return ours, counted


@torch.no_grad()
def test_the_gru_decodes_from_its_cache_and_ignores_padding():
    settings = {"attractor_block": GRU, "solver_max_iter": 1, "solver_tol": 0}
    model, ids = working_graft(tiny_backbone("llama"), **settings), torch.randint(3, 60, (1, 8))
    mask = (torch.arange(10) >= 2)[None].long()
    first = model(ids.roll(2, 1).repeat(1, 2)[:, :9], mask[:, :9], (mask.cumsum(1) - 1).clamp_min(0)[:, :9])
    last = model(ids[:, 7:], mask, torch.tensor([[7]]), first.cache)
    torch.testing.assert_close(torch.cat([first.logits[:, 2:], last.logits], 1), model(ids).logits)


@pytest.mark.slow
def test_the_study_gives_every_rival_our_flops_and_lora_more(backbone, attractor, tmp_path, monkeypatch):
    shapes = {"2": GeneratedTest(2, 2), "3": GeneratedTest(2, 3, easier_test="2")}
    for module in ("liars_exam", "liars_figures"):
        monkeypatch.setattr(f"attractor_training.studies.{module}.GENERATED_TESTS", shapes)
    monkeypatch.setattr(liars_exam, "STATEMENTS_FOR_COST", 1)
    attractor("stories", tmp_path / "own.jsonl", "--count", 2, "--statements", 1)
    fields = SMALL | {"backbone": backbone, "max_steps": 4, "eval_lengths": 1, "seeds": 1, "output_dir": tmp_path}
    result = attractor("study", "liars", *flags(fields), "--test_data", tmp_path / "own.jsonl")
    assert not result.status and "own.jsonl" in result.out and (tmp_path / "liars.png").is_file()
    recipes = json.loads((tmp_path / "liars.json").read_text())["recipes"]
    assert {name: len(rows) for name, rows in recipes.items()} == {"liars": 2, "liars-short": 9}
    for rows in recipes.values():
        runs = {label: next(iter(row["runs"].values())) for label, row in rows.items()}
        for label, run in runs.items():
            budget = runs["Attractor"]["flops"] * (5 if "5 x" in label else 1)
            assert run["answer_seconds"] > 0
            assert "flops" not in run if "backbone" in label else 1 <= run["flops"] / budget < 2
        assert runs["GRU"]["accuracy"] == {"own.jsonl": 0, "2": 0, "3": None}
    assert runs["The backbone, 3 examples"]["answer_flops"] > 3 * runs["The backbone"]["answer_flops"]


def test_tests_that_were_cut_short_go_on_and_a_reasoner_gets_fewer_stories(backbone, monkeypatch):
    shapes, asked = {"4": GeneratedTest(9, 4), "800": GeneratedTest(9, 800, easier_test="4")}, []
    monkeypatch.setattr(liars_exam, "GENERATED_TESTS", shapes)
    monkeypatch.setattr(liars_exam, "question_accuracy", lambda *given, reasons: asked.append(len(given[2])) or 1.0)
    exam = Exam([])
    candidate = Candidate(*load_language_model(str(backbone)), reasons=True, num_examples=None)
    _, partial_record = itertools.islice(exam.take(candidate, {"answer_seconds": 1}), 2)
    assert not exam.is_complete(partial_record) and asked == [9]
    *_, whole = exam.take(candidate, partial_record)
    assert exam.is_complete(whole) and asked == [9, 2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--data", "cups"], "makes its own stories"),
        (["--train_tokens", 9], "is not a field"),
        (["--input_column", "a"], "is for your own files"),
        (["--extra_losses", "output_gate=1"], "Keep it in extra_losses"),
    ],
)
def test_what_does_not_apply_is_refused(backbone, attractor, words, message):
    assert message in attractor("train", "liars", "--backbone", backbone, "--dry_run", *words).err
