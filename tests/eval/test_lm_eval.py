"""The stock `lm_eval` command, in a subprocess."""

import json

import pytest
import yaml

from attractor_eval.lambada import lambada
from attractor_eval.perplexity import perplexity
from forks import python
from helpers import ROOT, stories

PASSAGES = stories(18)
# Indexing its thousands of built-in tasks, none of which is used here, would be most of a run's time.
LM_EVAL = """
import functools, json, runpy, sys
from lm_eval.tasks import TaskManager
TaskManager.__init__ = functools.partialmethod(TaskManager.__init__, include_defaults=False)
for sys.argv[1:] in json.loads(sys.argv[1]):
    runpy.run_module("lm_eval", run_name="__main__")
"""
# What follows the model's first arguments on each command line.
RUNS = {
    "batched": " --batch_size 16 --tasks lambada_local,continuing",
    "singly": " --batch_size 1 --tasks lambada_local",
    "unsolved": ",solver_max_iter=0 --batch_size 16 --tasks lambada_local",
    "overlong": ",max_length=512,solver_max_iter=0 --tasks overlong --limit 1",
    # lm-eval opens a rolling task with a BOS of its own, and would score the tokenizer's as a second one.
    "rolling": ",add_bos_token=False --batch_size 16 --tasks rolling",
}


@pytest.fixture(scope="module")
def reports(trained_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lm_eval")
    data = folder / "passages.jsonl"
    data.write_text("".join(json.dumps({"text": text}) + "\n" for text in PASSAGES))
    source = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(data)}}, "test_split": "test"}
    tasks = {
        "rolling": {
            "output_type": "loglikelihood_rolling",
            "doc_to_text": "",
            "metric_list": [{"metric": "bits_per_byte"}],
        },
        "continuing": {
            "output_type": "generate_until",
            "doc_to_text": "{{text[:text|length // 4]}}",
            "generation_kwargs": {"until": ["never"], "max_gen_toks": 5, "do_sample": False},
            "metric_list": [{"metric": "exact_match"}],
        },
    }
    tasks["overlong"] = tasks["continuing"] | {
        "doc_to_text": "Story {{text|length}}:",
        "generation_kwargs": {"until": ["never"], "max_gen_toks": 256, "do_sample": False, "min_new_tokens": 256},
    }
    for name, task in tasks.items():
        (folder / f"{name}.yaml").write_text(
            yaml.safe_dump({"task": name, "doc_to_target": "{{text}}", **source, **task})
        )
    (folder / "lambada_local.yaml").symlink_to(ROOT / "eval/attractor_eval/tasks/lambada_local.yaml")

    shared = ["--model", "hf", "--device", "cpu", "--include_path", str(folder), "--log_samples"]
    shared += ["--metadata", json.dumps({"data_file": str(data)})]
    commands = [
        [*shared, "--output_path", str(folder / name), "--model_args"]
        + f"pretrained={trained_folder},trust_remote_code=True{options}".split()
        for name, options in RUNS.items()
    ]
    python("-c", LM_EVAL, json.dumps(commands), env={"HF_HUB_OFFLINE": "1"})
    return {name: read_report(folder / name) for name in RUNS} | {"data": data}


def read_report(output):
    report = json.loads(next(output.rglob("results_*.json")).read_text())
    for task in report["results"]:
        lines = next(output.rglob(f"samples_{task}_*")).read_text().splitlines()
        report[task] = [json.loads(line)["filtered_resps"][0] for line in lines]
    report["likelihoods"] = [float(total) for total, _ in report.get("lambada_local", [])]
    return report


def test_the_stock_command_scores_a_saved_model(reports, model, tokenizer):
    batched = reports["batched"]
    assert batched["likelihoods"] == pytest.approx(reports["singly"]["likelihoods"], abs=1e-4)
    assert batched["likelihoods"] != pytest.approx(reports["unsolved"]["likelihoods"], abs=1e-2)

    # It takes the context and the BOS from the saved model, as our own commands do.
    assert batched["max_length"] == 96 < max(map(len, tokenizer(PASSAGES, verbose=False).input_ids))
    ours, theirs = lambada(model, tokenizer, reports["data"]), batched["results"]["lambada_local"]
    assert (ours["accuracy"], ours["perplexity"]) == pytest.approx(
        (theirs["acc,none"], theirs["perplexity,none"]), rel=1e-3
    )
    for text, continuation in zip(PASSAGES, batched["continuing"], strict=True):
        prompt = tokenizer(text[: len(text) // 4], return_tensors="pt")
        generated = model.generate(**prompt, max_new_tokens=5)[0, prompt.input_ids.shape[1] :]
        assert continuation == tokenizer.decode(generated, skip_special_tokens=True)


def test_a_task_that_asks_for_more_than_the_context_gets_what_fits(reports, model, tokenizer):
    prompt = tokenizer(f"Story {len(PASSAGES[0])}:", return_tensors="pt")
    room = 96 - prompt.input_ids.shape[1]
    generated = model.generate(**prompt, max_new_tokens=room, min_new_tokens=room, solver_max_iter=0)[0, -room:]
    assert reports["overlong"]["overlong"] == [tokenizer.decode(generated, skip_special_tokens=True)]


def test_a_rolling_task_agrees_with_our_perplexity(reports, model, tokenizer):
    rolling = reports["rolling"]["results"]["rolling"]
    expected = perplexity(model, tokenizer, PASSAGES)["bits_per_byte"]
    assert rolling["bits_per_byte,none"] == pytest.approx(expected, rel=1e-4)
