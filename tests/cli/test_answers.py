"""`attractor eval answers` and `attractor chat`, with a small model that has learned six answers."""

import io
import json

import pytest
import torch
from filelock import FileLock

from attractor_data import open_corpus
from attractor_eval.answers import answers
from attractor_eval.dialogue import Dialogue
from attractor_hub import load_language_model
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import NUMBERED, PAIRS, turns, write_pairs
from forks import finish, start_processes
from helpers import SMALL_RUN, metrics


@pytest.fixture(scope="session")
def talker(common_folder):
    run = SMALL_RUN | {"hidden_size": 32, "max_steps": 150, "save_steps": 0, "batch_tokens": 256, "vocab_size": 330}
    run |= {"max_position_embeddings": 64, "sequence_length": 64, "train_on": "answers", "train_solver_max_iter": 3}
    with FileLock(common_folder / "talker.lock"):
        train(load_recipe("tiny", **run, data=write_pairs(common_folder / "pairs.jsonl")), common_folder / "talker")
    return common_folder / "talker"


@pytest.fixture
def marked(tmp_path):
    """Six right, one with outer spaces; and two wrong, one because the model goes on."""
    pairs = [
        *NUMBERED[:5],
        (NUMBERED[5][0], f" {NUMBERED[5][1]}\n"),
        (NUMBERED[6][0], "The basil"),
        (NUMBERED[7][0], "no"),
    ]
    return write_pairs(tmp_path / "marked.jsonl", pairs)


def test_an_answer_is_right_if_all_of_it_is_and_validation_says_so_too(attractor, talker, marked, tmp_path):
    command = ["eval", "answers", talker, "--data", marked, "--json"]
    found = json.loads(attractor(*command, "--predictions", tmp_path / "out.jsonl").out)
    assert (found["exact_match"], found["n"], found["unfinished"]) == (0.75, 8, 0) and found["solver_iterations"] > 1
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [(row["question"], row["prediction"]) for row in rows] == NUMBERED[:8]
    assert json.loads(attractor(*command, "--max_new_tokens", 2).out)["unfinished"] == 8
    assert metrics(talker)[-1]["eval_exact_match"] == 1
    assert answers(*load_language_model(str(talker)), open_corpus(str(marked)), until_wrong=True)["exact_match"] == 0.75


def test_two_processes_share_the_questions(talker, marked, tmp_path):
    command = ["eval", "answers", talker, "--data", marked, "--predictions", tmp_path / "out.jsonl"]
    finish(start_processes(2, "-m", "attractor_cli", *command))
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [row["correct"] for row in rows] == [True] * 6 + [False] * 2


def test_with_no_template_a_batch_gives_what_generate_does_with_each_plain_prompt(tokenizer, tmp_path):
    tokenizer = type(tokenizer).from_pretrained(tokenizer.name_or_path)
    tokenizer.chat_template = None
    model, expected = tiny_backbone("llama", vocab_size=len(tokenizer), eos_token_id=None), []
    for question, _ in PAIRS:
        ids = tokenizer(question, return_tensors="pt").input_ids
        new = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=4, do_sample=False)[
            0, ids.shape[1] :
        ]
        expected.append(tokenizer.decode(new).strip())
    found = answers(model, tokenizer, open_corpus(str(write_pairs(tmp_path / "a.jsonl", PAIRS))), max_new_tokens=4)
    assert [row["prediction"] for row in found["predictions"]] == expected and "solver_iterations" not in found


def test_text_without_questions_is_refused(attractor, talker, corpus_file):
    done = attractor("eval", "answers", talker, "--data", corpus_file)
    assert done.status and "no question with an answer" in done.err


def test_from_a_pipe_each_line_gets_one_reply(attractor, talker, monkeypatch):
    def chat(*options):
        monkeypatch.setattr("sys.stdin", io.StringIO(f"{NUMBERED[0][0]}\r\n\n/reset\n{NUMBERED[8][0]}"))
        return attractor("chat", talker, "--temperature", 0, *options).out.splitlines()

    assert chat() == [NUMBERED[0][1], NUMBERED[8][1]]
    assert chat("--shade", "--solver_tol", 0, "--solver_max_iter", 5)[0].count("[5]") > 2


def test_chat_warns_of_a_model_that_saw_no_template(attractor, small_recipe, tmp_path, monkeypatch):
    train(small_recipe(data=write_pairs(tmp_path / "a.jsonl", names=("prompt", "completion"))), tmp_path / "run")
    monkeypatch.setattr("sys.stdin", io.StringIO())
    assert "Try `attractor generate`" in attractor("chat", tmp_path / "run").err


def test_a_reply_follows_the_system_prompt_and_the_history_until_the_context_is_full(talker, caplog):
    model, tokenizer = load_language_model(str(talker))
    dialogue, said, pieces = Dialogue(model, tokenizer, "Hi", max_new_tokens=3, temperature=0), [], []
    for message in ("a", "b"):
        prompt = tokenizer.apply_chat_template(turns(*said, message, system="Hi"), add_generation_prompt=True)
        ids = torch.tensor([prompt.input_ids])
        expected = model.generate(ids, max_new_tokens=3, do_sample=False)[0, ids.shape[1] :]
        said += [message, dialogue.reply(message, pieces.append)]
        assert said[-1] == tokenizer.decode(expected, skip_special_tokens=True).strip()
    assert "".join(piece.text for piece in pieces) == said[1] + said[3] and dialogue.history == turns(*said)
    for _ in range(4):
        dialogue.reply("c", pieces.append)
    assert "forgets" in caplog.text and dialogue.history[0]["content"] != "a"
    with pytest.raises(ValueError, match="Say less"):
        dialogue.reply("c " * 99, pieces.append)
