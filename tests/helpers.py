import json
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from modeling_attractor import AttractorConfig, AttractorForCausalLM, BaselineConfig, BaselineForCausalLM

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the reference data in ../shared")

WORDS = "the a cat dog bird sees likes chases small red old house tree river and near under"
SMALL_RUN = {
    "vocab_size": 300,
    "hidden_size": 16,
    "num_attention_heads": 2,
    "num_backbone_layers": 1,
    "max_position_embeddings": 32,
    "sequence_length": 32,
    "batch_tokens": 128,
    "max_steps": 6,
    "save_steps": 2,
    "eval_documents": 3,
    "mixed_precision": "no",
}
SMALL_BASELINE_RUN = {name: value for name, value in SMALL_RUN.items() if name != "num_backbone_layers"}
SMALL_BASELINE_RUN |= {"shuffle_tokens": 0}

# Run first in a script, this makes the process one on which our packages are not installed.
WITHOUT_OUR_PACKAGES = """
import sys
parts = ("data", "hub", "serving", "eval", "training", "cli")
for name in ("modeling_attractor", *(f"attractor_{part}" for part in parts)):
    sys.modules[name] = None
"""


class Operators(TorchDispatchMode):
    """Counts what is dispatched, views aside, and of that what would make the host wait for a device."""

    _WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "unique", "_linalg_check_errors")

    def __init__(self):
        super().__init__()
        self.counts, self.reads = Counter(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[operation.__name__] += not (operation.is_view or "view" in operation.__name__)
        self.reads += operation.__name__.startswith(self._WAITING)
        return operation(*args, **kwargs or {})


def stories(count, seed=0):
    """Distinct documents that start with their number."""
    rng = random.Random(seed)
    return [f"Story {n}: {' '.join(rng.choices(WORDS.split(), k=rng.randint(8, 40)))}." for n in range(count)]


def flags(values):
    return [str(part) for name, value in values.items() for part in (f"--{name}", value)]


def random_model(**overrides):
    """No weight keeps its initial value, and the map is a contraction."""
    shape = {"vocab_size": 40, "hidden_size": 16, "num_attention_heads": 2, "num_backbone_layers": 1}
    config = AttractorConfig.from_preset("tiny", **shape | {"gate_init": 0.2, "solver_max_iter": 100} | overrides)
    return _perturbed(AttractorForCausalLM(config))


def random_baseline(name):
    config = BaselineConfig.from_preset(f"{name}-tiny", vocab_size=40, hidden_size=16, value_embeddings=True)
    return _perturbed(BaselineForCausalLM(config))


def _perturbed(model):
    with torch.no_grad():
        for weight in model.parameters():
            weight.add_(0.08 * torch.randn_like(weight))
    return model.eval()


def all_blocks(model):
    return [module for module in model.modules() if type(module).__name__.endswith("Layer")]


def gradients(model, *args, **kwargs):
    model.zero_grad()
    model(*args, **kwargs).loss.backward()
    return {name: weight.grad for name, weight in model.named_parameters() if weight.requires_grad}


def relative_error(actual, expected):
    """The worst over two dicts of tensors."""
    assert actual.keys() == expected.keys()
    return max(((actual[name] - expected[name]).norm() / expected[name].norm()).item() for name in expected)


def metrics(folder):
    return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]


def as_if_killed(folder):
    """Takes a finished run back to its last checkpoint but one. Returns the weights that it had ended with."""
    weights = Path(folder, "model.safetensors").read_bytes()
    shutil.rmtree(max(Path(folder, "checkpoints").iterdir()))
    for name in ("results.json", "model.safetensors"):
        Path(folder, name).unlink()
    return weights


def wait_for_step(folder, step, processes):
    deadline, log = time.monotonic() + 200, folder / "metrics.jsonl"
    while not (log.exists() and log.read_text().count("\n") >= step):
        assert time.monotonic() < deadline and processes[0].returncode is None, processes[0].communicate(1)
        time.sleep(0.01)


def snapshot(folder):
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in Path(folder).rglob("*") if file.is_file()}


def fresh_python(*arguments, cwd=None):
    """As `forks.python`, in an interpreter that has imported nothing."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-6000:]
    return done.stdout
