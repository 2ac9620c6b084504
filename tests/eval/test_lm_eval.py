"""The stock `lm_eval` command, in a subprocess."""

import json

import pytest
import yaml

from attractor_eval.lambada import lambada
from attractor_eval.perplexity import perplexity
from forks import python
from helpers import ROOT, stories

PASSAGES = stories(18)


@pytest.fixture(scope="module")
def run_lm_eval(trained_folder, tmp_path_factory):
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
    for name, task in tasks.items():
        (folder / f"{name}.yaml").write_text(
            yaml.safe_dump({"task": name, "doc_to_target": "{{text}}", **source, **task})
        )
    (folder / "lambada_local.yaml").symlink_to(ROOT / "eval/attractor_eval/tasks/lambada_local.yaml")

    def run(batch_size, tasks="lambada_local", model_args=""):
        output = tmp_path_factory.mktemp("output")
        python(
            *("-m", "lm_eval", "--model", "hf", "--device", "cpu", "--batch_size", batch_size, "--tasks", tasks),
            *("--model_args", f"pretrained={trained_folder},trust_remote_code=True{model_args}"),
            *("--include_path", folder, "--metadata", json.dumps({"data_file": str(data)})),
            *("--log_samples", "--output_path", output),
            env={"HF_HUB_OFFLINE": "1"},
        )
        report = json.loads(next(output.rglob("results_*.json")).read_text())
        for task in tasks.split(","):
            lines = next(output.rglob(f"samples_{task}_*")).read_text().splitlines()
            report[task] = [json.loads(line)["filtered_resps"][0] for line in lines]
        report["likelihoods"] = [float(total) for total, _ in report.get("lambada_local", [])]
        return report

    run.data = data
    return run


def test_the_stock_command_scores_a_saved_model(run_lm_eval, model, tokenizer):
    batched = run_lm_eval(16, "lambada_local,continuing")
    assert batched["likelihoods"] == pytest.approx(run_lm_eval(1)["likelihoods"], abs=1e-4)
    assert batched["likelihoods"] != pytest.approx(
        run_lm_eval(16, model_args=",solver_max_iter=0")["likelihoods"], abs=1e-2
    )

    # It takes the context and the BOS from the saved model, as our own commands do.
    assert batched["max_length"] == 96 < max(map(len, tokenizer(PASSAGES, verbose=False).input_ids))
    ours, theirs = lambada(model, tokenizer, run_lm_eval.data), batched["results"]["lambada_local"]
    assert (ours["accuracy"], ours["perplexity"]) == pytest.approx(
        (theirs["acc,none"], theirs["perplexity,none"]), rel=1e-3
    )
    for text, continuation in zip(PASSAGES, batched["continuing"], strict=True):
        prompt = tokenizer(text[: len(text) // 4], return_tensors="pt")
        generated = model.generate(**prompt, max_new_tokens=5)[0, prompt.input_ids.shape[1] :]
        assert continuation == tokenizer.decode(generated, skip_special_tokens=True)


def test_a_rolling_task_agrees_with_our_perplexity(run_lm_eval, model, tokenizer):
    # lm-eval opens a rolling task with a BOS of its own, and would score the tokenizer's as a second one.
    rolling = run_lm_eval(16, "rolling", ",add_bos_token=False")["results"]["rolling"]
    expected = perplexity(model, tokenizer, PASSAGES)["bits_per_byte"]
    assert rolling["bits_per_byte,none"] == pytest.approx(expected, rel=1e-4)
