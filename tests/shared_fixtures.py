"""The fixtures that all tests share."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import datasets
import pytest
import torch
from filelock import FileLock
from hypothesis import settings
from transformers import AutoTokenizer

from attractor_cli.main import main
from attractor_training.loop import muon
from attractor_training.loop.hardware import keep_freed_memory
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from fake_hub import FakeHub, redirect
from helpers import SMALL_RUN, stories
from modeling_attractor import AttractorForCausalLM, solver
from modeling_attractor.private_apis import compiler_settings

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
keep_freed_memory()


@pytest.fixture(scope="session", autouse=True)
def private_datasets_cache(tmp_path_factory):
    cache = tmp_path_factory.mktemp("datasets")
    os.environ["HF_DATASETS_CACHE"] = str(cache)
    datasets.config.HF_DATASETS_CACHE = cache
    datasets.config.USE_PARQUET_EXPORT = False


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def run_plots(monkeypatch):
    """Drawing takes longer than most runs here. A test that looks at the plot puts it back."""
    monkeypatch.setattr("attractor_training.train.plot_run", lambda *_: None)


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory):
    """One folder for all of xdist's workers."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session")
def trained_folder(common_folder):
    """A small model whose two attractor layers have learned to do real work."""
    folder = common_folder / "trained"
    recipe = load_recipe(
        "demo",
        vocab_size=384,
        hidden_size=32,
        num_backbone_layers=1,
        num_attractor_layers=2,
        max_position_embeddings=96,
        sequence_length=96,
        batch_tokens=576,
        max_steps=120,
        save_steps=120,
        gradient="neumann",
        attractor_output_scale=1.0,
        gate_init=0.15,
        train_solver_max_iter=4,
        solver_max_iter=64,
        eval_documents=2,
    )
    with FileLock(common_folder / "trained.lock"):
        train(recipe, folder)
    return folder


@pytest.fixture
def model(trained_folder):
    return AttractorForCausalLM.from_pretrained(trained_folder)


@pytest.fixture(scope="session")
def tokenizer(trained_folder):
    return AutoTokenizer.from_pretrained(trained_folder)


@pytest.fixture
def tokens(tokenizer):
    """(3, 24), without padding."""
    texts = [
        "The for statement is used to iterate over the elements of a sequence such as a string",
        "When an exception has been assigned, it is cleared at the end of the except clause",
        "A class definition is an executable statement that defines a class object in a scope",
    ]
    return torch.tensor([ids[:24] for ids in tokenizer(texts).input_ids])


@pytest.fixture
def corpus_file(tmp_path):
    path = tmp_path / "corpus.jsonl"
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in stories(120)))
    return path


@pytest.fixture
def small_recipe(corpus_file):
    return lambda **overrides: load_recipe("tiny", **{"data": str(corpus_file), **SMALL_RUN, **overrides})


@pytest.fixture
def attractor(capsys):
    """Runs the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with FakeHub(Path(tmp_path, "hf-home")) as server:
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        redirect(monkeypatch, server.env)
        yield server


@pytest.fixture
def float32_muon(monkeypatch):
    """Where bfloat16 is native Muon iterates in it, which magnifies a last bit's difference between two runs."""
    monkeypatch.setattr(muon, "has_fast_bfloat16", lambda _: False)


@pytest.fixture
def compiler():
    """Fresh, and set as for a run."""
    torch._dynamo.reset()
    torch._dynamo.utils.counters.clear()
    with compiler_settings():
        yield


@pytest.fixture
def host_copies(monkeypatch):
    """The tensors that the solver brings to the host, which on a CPU no operator shows."""
    copies, on_host = [], solver._on_host
    monkeypatch.setattr(solver, "_on_host", lambda tensor: copies.append(tensor) or on_host(tensor))
    return copies
