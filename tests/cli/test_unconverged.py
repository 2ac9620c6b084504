"""Every command that solves says when its solves did not converge."""

import io
import json

import pytest
import torch

from attractor_eval.core.tasks import CORE
from attractor_eval.lambada import lambada
from conversations import PAIRS, write_pairs, write_rows

TOO_FEW = ["--solver_max_iter", 2, "--solver_tol", 1e-9]
ENOUGH = ["--solver_tol", 0.05]
PASSAGES = ["The for statement is used to iterate over the elements of a sequence", "A class is an object"]


@pytest.fixture
def passages(tmp_path):
    return write_rows(tmp_path / "passages.jsonl", [{"text": text} for text in PASSAGES])


@pytest.mark.parametrize("command", [["generate", "The"], ["chat"]])
def test_writing_warns_unless_it_converged_or_was_not_asked_to(attractor, trained_folder, monkeypatch, command):
    def errors(*solver):
        monkeypatch.setattr("sys.stdin", io.StringIO("The"))
        result = attractor(command[0], trained_folder, *command[1:], "--max_new_tokens", 3, *solver)
        assert result.status == 0 and "converge" not in result.out
        return result.err

    assert "No solve converged to a tolerance of 1e-09 in 2 iteration(s)" in errors(*TOO_FEW)
    for solver in (ENOUGH, ["--solver_max_iter", 0], ["--solver_max_iter", 2, "--solver_tol", 0]):
        assert "converge" not in errors(*solver)


@pytest.mark.parametrize("kind", ["perplexity", "answers", "lambada", "core", "sweep"])
def test_an_evaluation_warns_on_standard_error_and_in_its_json(attractor, trained_folder, passages, tmp_path, kind):
    task = next(task for task in CORE if task.label == "lambada_openai")
    (tmp_path / task.file).parent.mkdir(parents=True)
    write_rows(tmp_path / task.file, [{"context": text, "continuation": "a"} for text in PASSAGES])
    options = {
        "answers": ["--data", write_pairs(tmp_path / "pairs.jsonl", PAIRS[:2]), "--max_new_tokens", 2],
        "core": ["--data", tmp_path, "--tasks", task.label, "--cache_dir", tmp_path / "cache"],
        "sweep": ["--data", passages, "--caps", 1, "--tolerances", 0.1],
    }
    command = ["eval", kind, trained_folder, *options.get(kind, ["--data", passages])]

    failed = attractor(*command, *TOO_FEW, "--json")
    results = json.loads(failed.out)
    assert results["solver_converged"] == 0 and results["solver_warning"].startswith("No solve converged")
    assert results["solver_warning"] in failed.err and "%|" not in failed.err
    assert "No solve converged" in attractor(*command, *TOO_FEW).err  # CORE now reads its saved counts

    passed = attractor(*command, *ENOUGH, "--json")
    results = json.loads(passed.out)
    assert (results["solver_converged"], results["solver_warning"]) == (1, None) and "converge" not in passed.err


@pytest.mark.parametrize(
    "command",
    [
        ["puzzles", "--data", "generated", "--max_calls", 16],
        ["sequences", "MODEL", "--data", "cups", "--lengths", 4],
    ],
)
def test_puzzles_and_sequences_warn_too(attractor, tmp_path, command):
    if "MODEL" in command:
        attractor("train", "cups", "--max_steps", 1, "--eval_lengths", 4, "--output_dir", tmp_path / "run")
    arguments = [tmp_path / "run" if word == "MODEL" else word for word in command]
    result = attractor("eval", *arguments, "--limit", 2, *TOO_FEW, "--json")
    warning = json.loads(result.out)["solver_warning"]
    assert "converge" in warning and warning in result.err


def test_the_converged_share_leaves_out_the_padding_of_lm_eval(model, tokenizer, passages):
    def converged():
        rows = [torch.tensor([ids[:-1]]) for ids in tokenizer(PASSAGES).input_ids]
        return torch.cat([model(row).solver_converged[0] for row in rows]).double().mean().item()

    for cap in range(2, 30):
        model.config.solver_max_iter = cap
        if converged() > 0:
            break
    assert 0 < converged() < 1
    assert lambada(model, tokenizer, passages)["solver_converged"] == pytest.approx(converged())
