"""The package reads as its docstring says, and a saved model runs the same code as an installed one."""

import dataclasses
import inspect
import re
import sys
import tomllib
from pathlib import Path

import pytest
import torch
from transformers import PreTrainedConfig

import modeling_attractor
from forks import python
from helpers import ROOT, WITHOUT_OUR_PACKAGES, random_model
from modeling_attractor import AttractorConfig, BaselineConfig, GraftConfig

PACKAGE = Path(modeling_attractor.__file__).parent


@torch.no_grad()
def test_a_token_reaches_its_logits_through_six_files():
    model = random_model()
    input_ids = torch.randint(40, (1, 5))
    entered = set()
    sys.setprofile(lambda frame, _event, _argument: entered.add(frame.f_code.co_filename))
    try:
        model(input_ids, use_cache=False)
    finally:
        sys.setprofile(None)
    ours = {Path(file).stem for file in entered if PACKAGE in Path(file).parents}
    ours -= {"configuration_attractor", "configuration_common"}
    assert ours == {"modeling_attractor_lm", "decoder", "layers", "attention", "attractor", "solver"}


@pytest.mark.parametrize("config_class", [AttractorConfig, BaselineConfig, GraftConfig])
def test_help_describes_every_field_of_a_configuration_once(config_class):
    fields = {field.name for field in dataclasses.fields(config_class)}
    fields -= {field.name for field in dataclasses.fields(PreTrainedConfig)}
    described = re.findall(r"(?m)^    (\w+): \S", inspect.getdoc(config_class).partition("\nArgs:\n")[2])
    assert sorted(described) == sorted(fields)


def test_the_plugins_entry_point_imports_without_vllm():
    (target,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"][
        "vllm.general_plugins"
    ].values()
    program = f"import pkgutil, sys; sys.modules['vllm'] = None; assert callable(pkgutil.resolve_name({target!r}))"
    python("-c", program)


SAVED_AGAINST_INSTALLED = """
from pathlib import Path
from transformers import AutoModelForCausalLM

model = AutoModelForCausalLM.from_pretrained("model", trust_remote_code=True)
saved_package = type(model).__module__.rpartition(".")[0]
assert saved_package.startswith("transformers_modules")
prefix = saved_package + "."
saved = {name.removeprefix(prefix): module for name, module in sys.modules.items() if name.startswith(prefix)}
assert {"layers", "solver", "gradients", "private_apis"} <= saved.keys()
before = {name: dict(vars(module)) for name, module in saved.items()}

for name in [name for name in sys.modules if name.partition(".")[0] == "modeling_attractor"]:
    del sys.modules[name]
import modeling_attractor

def origins(module):
    return {
        name: (type(value).__name__, getattr(value, "__qualname__", None))
        for name, value in vars(module).items()
        if not name.startswith("__")
    }

for name, module in saved.items():
    installed = sys.modules["modeling_attractor." + name]
    assert Path(module.__file__).read_bytes() == Path(installed.__file__).read_bytes(), name
    assert vars(module).keys() == before[name].keys(), name
    assert all(value is before[name][key] for key, value in vars(module).items()), name
    assert origins(module) == origins(installed), name
"""


def test_a_saved_model_has_the_installed_code_and_the_package_patches_none_of_it(tmp_path):
    random_model().save_pretrained(tmp_path / "model")
    python("-c", WITHOUT_OUR_PACKAGES + SAVED_AGAINST_INSTALLED, cwd=tmp_path)
