"""Reading a data set from a stand-in for the Hub."""

import io
import shutil
import time
from collections import Counter

import pyarrow as pa
import pytest
from pyarrow import parquet

from attractor_data.files import hub as sources
from attractor_data.files import remote
from attractor_data.text import parquet_corpus
from attractor_data.text.corpus import open_corpus
from attractor_hub.records import read_record
from attractor_training.train import train
from conversations import write_pairs
from forks import finish, start_processes
from helpers import SMALL_RUN, as_if_killed, flags, metrics, stories

FINEWEB = "HuggingFaceFW/fineweb-edu"
FINEWEB_CARD = """---
configs:
- config_name: default
  data_files: [{split: train, path: "data/*/*"}]
- config_name: sample-10BT
  data_files: [{split: train, path: "sample/10BT/*"}]
---
"""


def fineweb_parquet(texts):
    columns = {"text": texts} | dict.fromkeys(("id", "dump", "url", "file_path", "language"), ["x"] * len(texts))
    columns |= {name: [1.0] * len(texts) for name in ("language_score", "score")}
    columns |= {name: [3] * len(texts) for name in ("token_count", "int_score")}
    parquet.write_table(pa.table(columns), file := io.BytesIO(), row_group_size=10)
    return file.getvalue()


@pytest.fixture
def fineweb(hub, monkeypatch):
    monkeypatch.setattr(sources, "RETRY_SECONDS", (0,) * 5)
    texts = stories(120)
    hub.repos[f"datasets/{FINEWEB}"] = {
        "README.md": FINEWEB_CARD.encode(),
        "data/CC-MAIN-2024-10/000_00000.parquet": fineweb_parquet(["another configuration"]),
        **{f"sample/10BT/00{n}_00000.parquet": fineweb_parquet(texts[40 * n : 40 * n + 40]) for n in range(3)},
    }
    return hub


def test_a_hub_data_set_is_streamed_by_its_configuration(fineweb):
    corpus = open_corpus(FINEWEB, "sample-10BT")
    before = fineweb.bytes_served
    assert corpus.read(50, 53) == stories(120)[50:53]
    assert (
        fineweb.bytes_served - before < len(fineweb.repos[f"datasets/{FINEWEB}"]["sample/10BT/001_00000.parquet"]) / 4
    )
    assert list(corpus) == stories(120)
    assert not list(fineweb.home.rglob("*.parquet"))


@pytest.mark.parametrize("fault", [500, 503, "drop"])
def test_a_passing_network_fault_is_retried(fineweb, fault, monkeypatch):
    corpus = open_corpus(FINEWEB, "sample-10BT")
    monkeypatch.setattr(time, "sleep", lambda _: None)
    fineweb.fail(r"GET .*\.parquet", fault, times=14)  # more than the client retries by itself
    assert Counter(corpus) == Counter(stories(120)) and fineweb.faults[0][2] == 0
    fineweb.fail(r"GET .*\.parquet", fault)
    forget_downloads(fineweb)
    with pytest.raises(ConnectionError, match="run the same command again"):
        list(corpus)


def test_a_wrong_hub_name_configuration_or_split_is_explained(fineweb):
    with pytest.raises(FileNotFoundError, match="neither a local path nor a data set"):
        open_corpus("nobody/nothing")
    with pytest.raises(ValueError, match="sample-10BT"):
        open_corpus(FINEWEB, "sample-1BT")
    with pytest.raises(ValueError, match="no split 'test'"):
        open_corpus(FINEWEB, "sample-10BT", "test")


def test_a_hub_data_set_in_json_lines_is_read_too(hub, corpus_file):
    hub.repos["datasets/me/stories"] = {"train.jsonl": corpus_file.read_bytes()}
    assert list(open_corpus("me/stories")) == stories(120)


def test_training_from_the_hub_equals_training_on_the_same_files(fineweb, small_recipe, tmp_path):
    (tmp_path / "local").mkdir()
    for name, content in fineweb.repos[f"datasets/{FINEWEB}"].items():
        if name.startswith("sample"):
            (tmp_path / "local" / name.rpartition("/")[2]).write_bytes(content)
    results = train(small_recipe(data=FINEWEB, data_config="sample-10BT"), tmp_path / "streamed")
    train(small_recipe(data=str(tmp_path / "local")), tmp_path / "read")
    assert [row["loss"] for row in metrics(tmp_path / "streamed")] == [
        row["loss"] for row in metrics(tmp_path / "read")
    ]
    assert results["dataset"] == FINEWEB


def forget_downloads(hub):
    shutil.rmtree(hub.home, ignore_errors=True)
    sources.HfFileSystem.clear_instance_cache()


def test_requests_do_not_grow_with_the_processes(fineweb, tmp_path):
    command = ["-m", "attractor_training", "tiny", "--data", FINEWEB, "--data_config", "sample-10BT", *flags(SMALL_RUN)]
    asked = []
    for count in (1, 3):
        forget_downloads(fineweb)
        fineweb.requests.clear()
        finish(start_processes(count, *command, "--output_dir", tmp_path / str(count)))
        asked.append(Counter(fineweb.requests))
    assert asked[0] == asked[1]


def test_a_row_group_is_downloaded_once_however_it_is_cut(hub, monkeypatch):
    monkeypatch.setattr(parquet_corpus, "_MAX_BLOCK_BYTES", 2**15)
    texts = stories(20_000)
    parquet.write_table(pa.table({"text": texts}), file := io.BytesIO(), row_group_size=10_000, compression="none")
    hub.repos["datasets/me/large"] = {"train.parquet": file.getvalue()}
    corpus = open_corpus("me/large")
    assert len(corpus.edges) > 50 and list(corpus) == texts
    assert hub.bytes_served < 1.2 * len(file.getvalue())


def test_the_downloaded_parts_keep_to_their_limit(fineweb, monkeypatch):
    corpus = open_corpus(FINEWEB, "sample-10BT")
    monkeypatch.setattr(remote, "MAX_CACHE_BYTES", 4000)
    assert list(corpus) == stories(120)
    assert 0 < sum(part.stat().st_size for part in fineweb.home.rglob("*.part")) <= 4000


def test_a_run_through_expired_addresses_rate_limits_and_cuts_ends_as_a_clean_one(
    fineweb, small_recipe, tmp_path, monkeypatch
):
    recipe, waits = small_recipe(data=FINEWEB, data_config="sample-10BT"), []
    train(recipe, tmp_path / "clean")
    forget_downloads(fineweb)
    monkeypatch.setattr(time, "sleep", waits.append)
    fineweb.fail("GET /api/datasets", 429, times=4, headers={"Retry-After": 123})
    fineweb.fail("GET /signed/", 403, times=4)
    fineweb.fail("GET /datasets/.*001_", 429, times=2, headers={"RateLimit": '"resolvers";r=0;t=77'})
    fineweb.fail("GET /signed/.*002_", "drop", times=2)
    fineweb.fail("GET /signed/.*000_", "cut", times=2)
    train(recipe, tmp_path / "rough")
    assert not any(times for _, _, times, _ in fineweb.faults)
    assert sum(wait >= 123 for wait in waits) == 4 and sum(77 <= wait < 123 for wait in waits) == 2
    assert (tmp_path / "rough/model.safetensors").read_bytes() == (tmp_path / "clean/model.safetensors").read_bytes()


def test_an_expired_address_is_resolved_again(fineweb):
    corpus = open_corpus(FINEWEB, "sample-10BT")
    fineweb.fail("GET /signed/", 403, times=2)
    assert list(corpus) == stories(120) and fineweb.faults[0][2] == 0


def test_a_refusal_with_a_reason_is_not_retried(fineweb):
    fineweb.fail(r"GET .*000_00000\.parquet", 403, times=1, headers={"X-Error-Code": "GatedRepo"})
    with pytest.raises(OSError, match="gated"):
        open_corpus(FINEWEB, "sample-10BT")


def test_an_earlier_revision_can_be_read(fineweb):
    commit = fineweb.sha(repo := f"datasets/{FINEWEB}")
    fineweb.replace(repo, fineweb.repos[repo] | {"sample/10BT/000_00000.parquet": fineweb_parquet(["new"])})
    assert list(open_corpus(f"{FINEWEB}@{commit}", "sample-10BT")) == stories(120)


def test_a_revision_can_be_named_and_a_run_resumes_on_its_own(fineweb, small_recipe, tmp_path):
    repo, recipe = f"datasets/{FINEWEB}", small_recipe(data=FINEWEB, data_config="sample-10BT")
    commit = fineweb.sha(repo)
    assert train(recipe, tmp_path / "run")["dataset_revision"] == commit
    unbroken = as_if_killed(tmp_path / "run")
    fineweb.replace(repo, fineweb.repos[repo] | {"sample/10BT/000_00000.parquet": fineweb_parquet(stories(9, seed=1))})
    forget_downloads(fineweb)
    train(recipe, tmp_path / "run")
    assert (tmp_path / "run/model.safetensors").read_bytes() == unbroken
    assert read_record(tmp_path / "run/run.json")["dataset_revision"] == commit != fineweb.sha(repo)

    assert len(open_corpus(FINEWEB, "sample-10BT")) == 89
    named = train(small_recipe(data=f"{FINEWEB}@{commit}", data_config="sample-10BT"), tmp_path / "named")
    assert (tmp_path / "named/model.safetensors").read_bytes() == unbroken and named["dataset"] == FINEWEB
    with pytest.raises(FileNotFoundError, match="@v9 is neither"):
        open_corpus(f"{FINEWEB}@v9", "sample-10BT")


def test_a_hub_data_set_in_a_mixture_is_read_at_the_commit_that_the_run_began_with(
    fineweb, small_recipe, corpus_file, tmp_path
):
    repo = f"datasets/{FINEWEB}"
    commit = fineweb.sha(repo)
    recipe = small_recipe(data=[f"{corpus_file}:1", f"{FINEWEB}:2"], data_config="sample-10BT")
    assert train(recipe, tmp_path / "run")["dataset_revision"] == commit
    unbroken = as_if_killed(tmp_path / "run")
    fineweb.replace(repo, fineweb.repos[repo] | {"sample/10BT/000_00000.parquet": fineweb_parquet(stories(9, seed=1))})
    forget_downloads(fineweb)
    train(recipe, tmp_path / "run")
    assert (tmp_path / "run/model.safetensors").read_bytes() == unbroken


def test_a_streamed_data_set_is_not_mixed_with_conversations(fineweb, small_recipe, tmp_path):
    recipe = small_recipe(data=[FINEWEB, write_pairs(tmp_path / "pairs.jsonl")], data_config="sample-10BT")
    with pytest.raises(ValueError, match="is streamed from the Hub"):
        train(recipe, tmp_path / "run")
