"""A program that was written against what a release offered keeps working. `docs/api.md` states the promise."""

import json
import runpy
import shutil
from importlib import import_module

import pytest

from attractor_cli.main import build_parser
from forks import python
from helpers import ROOT

STORED = ROOT / "tests/stored"
LOOK = runpy.run_path(STORED / "public_names.py")
# From the releases' `docs/api.md`, `__all__`, docs and examples. The last line has the classes that those inherit from.
OFFERED = """
AttractorConfig AttractorModel AttractorForCausalLM AttractorForSequenceClassification AttractorForTokenClassification
AttractorGridConfig AttractorForGridReasoning AttractorGridProcessor BaselineConfig BaselineModel BaselineForCausalLM
open_corpus read_documents read_sequences read_puzzles sudokus mazes
load_language_model load_grid_model load_tokenizer write_card convert push
perplexity lambada core sweep sample sequence_report attempt puzzle_report PuzzleMetric load_recipe describe train
CheckedConfig DecoderConfig SolverConfig
"""


@pytest.fixture(params=["version-1", "53f0200"])
def released(request):
    return json.loads((STORED / request.param / "public-names.json").read_text())


def accepts_the_same_calls(old, new):
    positional = [name for name in old if not name.startswith("*")]
    kept = all(after in (before, f"{before}=") for before, after in zip(positional, new, strict=False))
    named = {name.strip("*=") for name in old if not name.startswith("**")} <= {name.strip("*=") for name in new}
    required = {name.strip("*") for name in new if not name.endswith("=") and not name.startswith("**")}
    return kept and named and required <= {name.strip("*") for name in old}


def test_every_offered_name_and_its_methods_are_there_and_take_the_same_arguments(released):
    names, broken = released["names"], {}
    offered = {place: names[place] for place in names if place.split(":")[1].split(".")[0] in OFFERED.split()}
    for place, old in offered.items():
        try:
            new = LOOK["parameters"](LOOK["found"](*place.split(":")))
        except (ImportError, AttributeError) as error:
            broken[place] = error
        else:
            if not accepts_the_same_calls(old.split(), new):
                broken[place] = f"was {old}, is {' '.join(new)}"
    assert len(offered) > 50 and not broken


def test_every_released_module_imports_and_has_the_names_that_survive(released):
    surviving = {
        (module.split(".")[0], name)
        for module in LOOK["modules"]()
        for name in LOOK["defined_names"](import_module(module))
    }
    places = [place.split(":") for place in released["names"]]
    modules = {module: import_module(module) for module, _ in places}
    kept = [(module, name) for module, name in places if "." not in name and (module.split(".")[0], name) in surviving]
    assert len(kept) > 200 and not [(module, name) for module, name in kept if not hasattr(modules[module], name)]


def test_every_released_flag_is_there(released):
    assert set(released["flags"]) <= set(LOOK["flags"](build_parser()))


def test_a_released_script_runs_unchanged(tmp_path):
    shutil.unpack_archive(STORED / "version-1/maze-cpu.tar.xz", tmp_path / "stored", filter="data")
    assert python(STORED / "released_script.py", cwd=tmp_path).endswith("all as before\n")
