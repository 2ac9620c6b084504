import io
import json
import random
import zipfile

import pytest
import torch

from attractor_eval.core import bundle as core_bundle
from attractor_eval.core import suite as core_module
from attractor_eval.core.bundle import find_bundle
from attractor_eval.core.scoring import prompts, read_rows
from attractor_eval.core.suite import core
from attractor_eval.core.tasks import CORE, CORE_EXTENDED
from attractor_hub.loading import load_language_model, load_tokenizer
from forks import finish, start_processes
from helpers import SHARED, needs_shared, stories

BUNDLE = SHARED / "data/core"
TASKS = {task.label: task for task in CORE_EXTENDED}
THREE_KINDS = ["arc_easy", "winograd", "bigbench_operators"]


@pytest.fixture
def bundle(tmp_path):
    """Twenty made-up rows for one task of each kind."""
    texts, rng = [text[:30] for text in stories(60)], random.Random(0)
    rows = {
        "arc_easy": [
            {"query": t, "choices": rng.sample(["the", "a class", "is not", "zq x"], 3), "gold": n % 3}
            for n, t in enumerate(texts[:20])
        ],
        "winograd": [
            {"context_options": [t + " the", t + " a"], "continuation": "object.", "gold": n % 2}
            for n, t in enumerate(texts[:20])
        ],
        "bigbench_operators": [{"context": f" {t} of ", "continuation": rng.choice(["the", "a"])} for t in texts[:20]],
    }
    for label, task_rows in rows.items():
        path = tmp_path / "bundle" / TASKS[label].file
        path.parent.mkdir(parents=True)
        path.write_text("".join(json.dumps(row) + "\n" for row in task_rows))
    return tmp_path / "bundle"


@needs_shared
def test_the_task_table_is_the_bundles():
    listed = [task for task in json.loads((BUNDLE / "tasks.json").read_text())["tasks"] if task["extended_paper"]]
    assert (len(CORE), len(CORE_EXTENDED)) == (22, 46)
    for theirs in listed:
        task = TASKS[theirs["label"]]
        assert (task in CORE, task.kind, task.shots) == (theirs["core"], theirs["task_type"], theirs["num_fewshot"])
        assert (task.file, task.delimiter) == ("eval_data/" + theirs["dataset_uri"], theirs["continuation_delimiter"])
        assert 100 * task.baseline == pytest.approx(theirs["random_baseline_nanochat"])
        assert theirs["rows"] in (task.rows, None)


@needs_shared
@pytest.mark.slow
def test_gpt2_gets_its_known_copa_score(tmp_path):
    try:
        model, tokenizer = load_language_model("openai-community/gpt2", "cpu")
    except OSError as error:
        pytest.skip(f"needs to download gpt2: {error}")
    result = core(model, tokenizer, BUNDLE, tasks=["copa"], cache_dir=tmp_path)["tasks"]["copa"]
    assert (result["accuracy"], result["n"], result["centered"]) == (0.63, 100, pytest.approx(0.26))


@needs_shared
def test_all_tasks_with_data_run_and_the_rest_are_named(attractor, trained_folder, tmp_path):
    command = ["eval", "core", trained_folder, "--data", BUNDLE, "--extended", "--limit", 2, "--cache_dir", tmp_path]
    command += ["--solver_max_iter", 1]
    results = json.loads(attractor(*command, "--json").out)
    assert len(results["tasks"]) == 42 and all(task["n"] == 2 for task in results["tasks"].values())
    assert results["missing"] == ["mmlu_zeroshot", "mmlu_fewshot", "bigbench_elementary_math_qa", "bbq"]
    assert results["core"] is None and results["core_extended"] is None
    table = attractor(*command).out
    assert "CORE" not in table and "partial suite" in table and "mmlu_zeroshot, mmlu_fewshot" in table


def test_shots_are_drawn_from_the_other_rows_as_the_protocol_says(bundle):
    task = TASKS["bigbench_operators"]
    rows = read_rows(bundle / task.file, task)
    expected = [json.loads(line) for line in (bundle / task.file).read_text().splitlines()]
    random.Random(1337).shuffle(expected)
    assert rows == expected
    for index in (0, 7, 19):
        others = random.Random(1234 + index).sample([i for i in range(20) if i != index], 10)
        whole = "\n\n".join(f"{rows[i]['context'].strip()} {rows[i]['continuation']}" for i in [*others, index])
        assert prompts(rows, index, task, 1234) == [whole.rpartition(" ")[0], whole]


def test_each_kind_of_task_is_scored_by_its_rule(model, tokenizer, bundle, tmp_path):
    model.double().requires_grad_(False).config.solver_max_iter = 1

    def scored(text, count):
        ids = torch.tensor(tokenizer(text, verbose=False).input_ids[-96:])
        log_probs = model(ids[None, :-1]).logits[0, -count:].log_softmax(-1)
        return log_probs.gather(1, ids[-count:, None]).mean(), (log_probs.argmax(-1) == ids[-count:]).all()

    def shared(lists):
        return next(n for n, column in enumerate(zip(*lists, strict=False)) if len(set(column)) > 1)

    results = core(model, tokenizer, bundle, tasks=THREE_KINDS, cache_dir=tmp_path)
    for label in THREE_KINDS:
        rows, hits = read_rows(bundle / TASKS[label].file, TASKS[label]), 0
        for index, row in enumerate(rows):
            texts = prompts(rows, index, TASKS[label], 1234)
            ids = tokenizer(texts, verbose=False).input_ids
            if label == "bigbench_operators":
                hits += scored(texts[1], len(ids[1]) - len(ids[0]))[1].item()
                continue
            counts = [shared([i[::-1] for i in ids]) if label == "winograd" else len(own) - shared(ids) for own in ids]
            hits += (
                torch.stack([scored(*pair)[0] for pair in zip(texts, counts, strict=True)]).argmax().item()
                == row["gold"]
            )
        assert 0 < hits < 20 and results["tasks"][label]["accuracy"] == hits / 20, label


def test_only_a_whole_suite_is_called_core_and_its_spread_is_over_seeds(
    model, tokenizer, bundle, tmp_path, monkeypatch
):
    def run(rows, **options):
        monkeypatch.setattr(core_module, "CORE", [TASKS[label]._replace(rows=rows) for label in THREE_KINDS])
        return core(model, tokenizer, bundle, cache_dir=tmp_path, **options)

    monkeypatch.setattr(core_module, "count_correct", lambda *arguments: {0: 10, 1: 5, 2: 15}[arguments[-1]])
    first, second = (0 + 0 + 0.25) / 3, (2 / 3 + 0 + 0.75) / 3
    assert run(20, seeds=[1, 2])["core"] == pytest.approx(
        {"mean": (first + second) / 2, "spread": (second - first) / 2**0.5}
    )
    assert run(20, seeds=[1], limit=19)["core"] is None
    assert run(21, seeds=[1])["core"] is None


def test_finished_tasks_survive_an_interruption_but_not_a_change(model, tokenizer, bundle, tmp_path, monkeypatch):
    original, scored = core_module.count_correct, []

    def count(lm, encoder, task, *rest):
        scored.append(task.label)
        if scored == THREE_KINDS:
            raise KeyboardInterrupt
        return original(lm, encoder, task, *rest)

    def run():
        core(model, tokenizer, bundle, tasks=THREE_KINDS, limit=3, cache_dir=tmp_path)

    monkeypatch.setattr(core_module, "count_correct", count)
    with pytest.raises(KeyboardInterrupt):
        run()
    run()
    assert scored[3:] == THREE_KINDS[2:]
    model.config.solver_max_iter = 1
    run()
    model.lm_head.weight.data[0, 0] += 1
    run()
    assert scored[4:] == THREE_KINDS * 2


def test_two_processes_give_the_same_scores(trained_folder, model, tokenizer, bundle, tmp_path):
    command = ["-m", "attractor_cli", "eval", "core", trained_folder, "--data", bundle, "--solver_max_iter", 1]
    command += ["--tasks", ",".join(THREE_KINDS)]
    model.config.solver_max_iter = 1
    shared = json.loads(finish(start_processes(2, *command, "--cache_dir", tmp_path / "two", "--json")))
    assert shared.pop("solver_warning").startswith("No solve converged")
    assert shared == core(model, tokenizer, bundle, tasks=THREE_KINDS, cache_dir=tmp_path / "one")


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_the_bundle_is_downloaded_once(hub, tmp_path, monkeypatch):
    monkeypatch.setattr(core_bundle, "BUNDLE_URL", f"{hub.url}/a/b/resolve/main/bundle.zip")
    with pytest.raises(OSError, match="pass it as --data"):
        find_bundle(None, tmp_path / "cache")
    hub.repos["a/b"] = {"bundle.zip": zipped({"eval_bundle/eval_data/x/task.jsonl": "{}"})}
    assert (find_bundle(None, tmp_path / "cache") / "eval_data/x/task.jsonl").read_text() == "{}"
    hub.repos.clear()
    assert find_bundle(None, tmp_path / "cache").name == "eval_bundle"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"eval_data/a": "", "../../escaped": ""}), "outside its folder"),
        (zipped({"eval_data/a": "x" * 2000}), "over the limit"),
        (zipped({"other/a": ""}), "no eval_data"),
        (b"not a zip", "not a whole zip"),
    ],
    ids=["escaping", "too large", "other content", "damaged"],
)
def test_a_bad_archive_is_refused_and_leaves_nothing(tmp_path, content, message, monkeypatch):
    monkeypatch.setattr(core_bundle, "MAX_BUNDLE_BYTES", 1000)
    (tmp_path / "bundle.zip").write_bytes(content)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        find_bundle(tmp_path / "bundle.zip", tmp_path / "cache")
    assert {path.name for path in tmp_path.rglob("*")} <= {"bundle.zip", "cache", "bundle.lock"}


@pytest.mark.parametrize(("tasks", "message"), [("coppa", "Did you mean 'copa'"), ("bbq", "has no data for bbq")])
def test_an_unknown_or_absent_task_is_an_error(attractor, trained_folder, bundle, tasks, message):
    result = attractor("eval", "core", trained_folder, "--data", bundle, "--tasks", tasks)
    assert result.status == 1 and message in result.err


def test_prompts_open_with_token_1_for_a_tokenizer_like_the_authors(model, tokenizer, bundle, tmp_path):
    """Their evaluator falls back to that where a tokenizer declares no BOS."""
    bare = json.loads(tokenizer.backend_tokenizer.to_str()) | {"post_processor": None}
    (tmp_path / "tokenizer.json").write_text(json.dumps(bare))
    firsts = set()
    model.register_forward_pre_hook(lambda _, given: firsts.update(given[0][:, 0].tolist()))
    for words, first in ((load_tokenizer(str(tmp_path / "tokenizer.json")), 1), (tokenizer, 0)):
        firsts.clear()
        results = core(model, words, bundle, tasks=["winograd"], limit=2, cache_dir=tmp_path / "cache")
        assert firsts == {first} and results["first_token"] == first
