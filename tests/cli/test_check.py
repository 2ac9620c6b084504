"""`attractor check` passes here, and each check fails when what it checks is broken."""

import itertools
import json
from types import SimpleNamespace

import pytest
import torch

from attractor_training.checks import numerics, suite
from attractor_training.loop import counters
from attractor_training.loop.optimizer import Optimizers
from forks import finish, start_processes
from modeling_attractor import attractor as lm_attractor
from modeling_attractor import cache as lm_cache
from modeling_attractor import gradients
from modeling_attractor import solver as solver_rules
from modeling_attractor.attractor import Attractor


@pytest.fixture
def clock(monkeypatch):
    """Only reading it takes time."""
    ticks = itertools.count()
    monkeypatch.setattr(counters, "time", SimpleNamespace(perf_counter=ticks.__next__))
    return ticks


@pytest.mark.slow
def test_every_check_passes_here_under_a_launcher_that_asks_for_bfloat16(attractor, clock, monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16")
    done = attractor("check", "--device", "cpu", "--json")
    checks = json.loads(done.out)["checks"]
    assert [check for check in checks if check["status"] == "failed"] == [] and done.status == 0
    skipped = [check["name"] for check in checks if check["status"] == "skipped"]
    assert skipped == ["flex_attention", "flash_attention", "data_parallel", "collectives", "sharding"]
    assert all(check["figure"] <= check["limit"] for check in checks if check["status"] == "passed")


def after(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: change(original(*args, **kwargs)))


def wrong_compiler(layers, **_):
    layers[0].register_forward_hook(lambda _module, _given, output: 1.01 * output)


FAULTS = {
    "causality": lambda m, _: m.setattr(solver_rules, "prefix_sum", lambda x, _: x.sum(1, keepdim=True).expand_as(x)),
    "cache": lambda m, _: after(m, lm_cache, "_overwritten", lambda stored: stored * 1.01),
    "blocks": lambda m, _: after(
        m, lm_attractor, "solve_in_blocks", lambda found: found._replace(value=found.value + 1)
    ),
    "gradient_neumann": lambda m, _: m.setattr(gradients, "_adjoint", lambda *given: given[3]),
    "gradient_implicit": lambda m, _: after(m, gradients, "_adjoint", lambda u: u * torch.nan),
    "mixed_precision": lambda m, _: after(m, Attractor, "map", lambda y: y + torch.is_autocast_enabled("cpu")),
    "compile": lambda m, _: m.setattr(numerics, "compile_layers", wrong_compiler),
    "resume": lambda m, _: m.setattr(Optimizers, "load_state_dict", lambda *_: None),
    "training_time": lambda m, ticks: after(m, Attractor, "map", lambda y: (next(ticks), y)[1]),
    "gradient_phantom": lambda m, _: m.setattr(Attractor, "forward", None),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_check_fails_when_it_should(attractor, monkeypatch, clock, name):
    monkeypatch.setattr(suite, "CHECKS", [check for check in suite.CHECKS if check.name == name])
    FAULTS[name](monkeypatch, clock)
    done = attractor("check", "--device", "cpu")
    assert done.status == 1 and done.out.splitlines()[-1].split()[:2] == [name, "failed"]


UNDER_A_LAUNCHER = """
import os, sys
from torch import distributed
from attractor_cli.main import main
from attractor_training.checks import suite, training_runs

def with_a_lost_sum(device):
    distributed.all_reduce = lambda *_: None
    return training_runs.count_wrong_collectives(device)

suite.CHECKS = [*(check for check in suite.CHECKS if check.needs_processes), suite.Check("lost", with_a_lost_sum, 0)]
os.chdir(sys.argv[1])
sys.exit(main(["check", "--device", "cpu", "--json"]))
"""


def test_under_a_launcher_it_checks_the_collectives(tmp_path):
    (tmp_path / "check.py").write_text(UNDER_A_LAUNCHER)
    found = json.loads(finish(start_processes(2, tmp_path / "check.py", tmp_path), status=1))
    statuses = {check["name"]: check["status"] for check in found["checks"]}
    assert statuses == {"collectives": "passed", "sharding": "passed", "lost": "failed"}, found
    assert found["processes"] == 2 and [file.name for file in tmp_path.iterdir()] == ["check.py"]
