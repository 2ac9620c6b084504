"""The included model `liars`, on its real backbone."""

import json

import pytest
import torch
from transformers import pipeline

from attractor_data.tasks.liars import stories
from attractor_eval.pictures.beliefs import beliefs
from attractor_eval.stories import load_benchmark, story_accuracy
from attractor_hub import load_language_model
from attractor_hub.sources import INCLUDED
from conversations import downloaded

YES = "Question: Ann lies. Bo says Ann lies. Does Bo tell the truth?"
NO = "Question: Ann lies. Bo says Ann tells the truth. Does Bo tell the truth?"


@pytest.fixture(scope="module")
def liars():
    downloaded("HuggingFaceTB/SmolLM2-135M")
    return load_language_model("liars", "cpu", "float32")


def test_it_is_under_2_mb():
    assert 10**6 < sum(file.stat().st_size for file in (INCLUDED / "liars").iterdir()) < 2 * 10**6


def test_it_answers_and_stops_however_it_is_asked(liars):
    heading = "Evaluate a random boolean function expressed as a word problem.\n\n"
    asked = {YES: " Yes", NO: " No", f"{heading}Q: {NO}\nA:": " No", f"{YES}\nAnswer:": " Yes"}
    asked[f"Q: {YES}\nA: Yes\n\nQ: {NO}\nA:"] = " No"
    writer = pipeline("text-generation", liars[0], tokenizer=liars[1], do_sample=False, max_new_tokens=4)
    assert [writer(text, return_full_text=False)[0]["generated_text"] for text in asked] == list(asked.values())


def test_the_command_does_not_gamble_with_the_answer(liars, attractor):
    assert attractor("generate", "liars", YES).out.strip() == f"{YES} Yes"


def test_its_default_solver_serves_a_longer_chain_than_it_trained_on(liars):
    (story,) = stories(1, 48, seed="unit test")
    assert story_accuracy(*liars, [story]) == 1
    found = beliefs(*liars, f"Question: {story.text}")
    assert (found[1][:-1, -1] > 0.5).tolist() == [each.is_honest for each in story.statements]
    assert found.settled_at[-1] > 10 * found.settled_at[1]


@torch.no_grad()
def test_it_is_the_backbone_on_other_text(liars):
    ids = liars[1]("Where do bees sleep? Answer: in the hive, says the keeper.", return_tensors="pt").input_ids
    torch.testing.assert_close(liars[0](ids).logits, liars[0](ids, solver_max_iter=0).logits, rtol=0, atol=0.05)


def test_lm_eval_gets_the_benchmarks_rows_as_they_are(tmp_path):
    rows = [{"input": YES, "target": "Yes"}, {"input": NO, "target": "No"}]
    (tmp_path / "lies.json").write_text(json.dumps({"canary": "", "examples": rows}))
    assert list(load_benchmark(str(tmp_path / "lies.json"))["test"]) == rows
    with pytest.raises(ValueError, match="--metadata"):
        load_benchmark()
