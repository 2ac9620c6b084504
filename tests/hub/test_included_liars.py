"""The included model `liars`, on its real backbone."""

import json

import pytest
import torch
from transformers import AutoModelForCausalLM, pipeline

from attractor_data.text.document_types import Completion
from attractor_data.worked.liars import stories
from attractor_eval.answers import answers
from attractor_eval.pictures.held_steps import held_steps
from attractor_eval.stories import load_benchmark
from attractor_hub import load_language_model
from attractor_hub.sources import INCLUDED_MODELS
from conversations import downloaded

YES = "Question: Ann lies. Bo says Ann lies. Does Bo tell the truth?"
NO = "Question: Ann lies. Bo says Ann tells the truth. Does Bo tell the truth?"


@pytest.fixture(scope="module")
def liars():
    downloaded("HuggingFaceTB/SmolLM2-135M")
    return load_language_model("liars", "cpu", "float32")


def test_it_is_under_2_mb():
    assert 10**6 < sum(file.stat().st_size for file in (INCLUDED_MODELS / "liars").iterdir()) < 2 * 10**6


def test_it_answers_and_stops_however_it_is_asked(liars):
    heading = "Evaluate a random boolean function expressed as a word problem.\n\n"
    asked = {YES: " Yes", NO: " No", f"{heading}Q: {NO}\nA:": " No", f"{YES}\nAnswer:": " Yes"}
    asked[f"Q: {YES}\nA: Yes\n\nQ: {NO}\nA:"] = " No"
    writer = pipeline("text-generation", liars[0], tokenizer=liars[1], do_sample=False, max_new_tokens=4)
    assert [writer(text, return_full_text=False)[0]["generated_text"] for text in asked] == list(asked.values())


def test_the_command_does_not_gamble_with_the_answer_or_mind_a_space(liars, attractor):
    assert attractor("generate", "liars", f"{YES} ").out.strip() == f"{YES} Yes"


@pytest.mark.slow
def test_its_default_solver_serves_longer_stories_than_it_trained_on(liars):
    asked = stories(4, 48, 6, seed="unit test")
    questions = [Completion.of(f"Question: {story.text}", f" {story.answer}") for story in asked]
    assert answers(*liars, questions)["exact_match"] >= 0.75
    are_right = []
    for story in asked:
        *held, _ = held_steps(*liars, f"Question: {story.text}")
        verdicts = [step.by_iteration[-1] == "honest" for step in held]
        are_right += [verdict == each.is_honest for verdict, each in zip(verdicts, story.statements, strict=True)]
        assert sum(step.settled_at for step in held[-8:]) > sum(step.settled_at for step in held[:8])
    assert sum(are_right) > 0.9 * len(are_right)


@torch.no_grad()
def test_it_is_the_backbone_on_other_text(liars):
    backbone = AutoModelForCausalLM.from_pretrained("HuggingFaceTB/SmolLM2-135M", dtype="float32")
    for text in (
        "The keeper says that bees sleep in the hive. But do they dream? Nobody knows: the truth lies deeper.",
        "Where do bees sleep? Answer: in the hive, says the keeper.",
    ):
        ids = liars[1](text, return_tensors="pt").input_ids
        torch.testing.assert_close(liars[0](ids).logits, backbone(ids).logits, rtol=0, atol=0.05)


def test_lm_eval_gets_the_benchmarks_rows_as_they_are(tmp_path):
    rows = [{"input": YES, "target": "Yes"}, {"input": NO, "target": "No"}]
    (tmp_path / "lies.json").write_text(json.dumps({"canary": "", "examples": rows}))
    assert list(load_benchmark(str(tmp_path / "lies.json"))["test"]) == rows
    with pytest.raises(ValueError, match="--metadata"):
        load_benchmark()
