"""A program that was written against a released commit keeps working."""

import json
import runpy
import shutil

from attractor_cli.main import build_parser
from forks import python
from helpers import ROOT

STORED = ROOT / "tests/stored"
RELEASED = json.loads((STORED / "version-1/public-names.json").read_text())
LOOK = runpy.run_path(STORED / "public_names.py")


def accepts_the_same_calls(old, new):
    positional = [name for name in old if not name.startswith("*")]
    kept = all(after in (before, f"{before}=") for before, after in zip(positional, new, strict=False))
    named = {name.strip("*=") for name in old if not name.startswith("**")} <= {name.strip("*=") for name in new}
    required = {name.strip("*") for name in new if not name.endswith("=") and not name.startswith("**")}
    return kept and named and required <= {name.strip("*") for name in old}


def test_every_released_name_is_there_and_takes_the_same_arguments():
    broken = {}
    for place, old in RELEASED["names"].items():
        try:
            new = LOOK["parameters"](LOOK["found"](*place.split(":")))
        except (ImportError, AttributeError) as error:
            broken[place] = error
        else:
            if not accepts_the_same_calls(old.split(), new):
                broken[place] = f"was {old}, is {' '.join(new)}"
    assert len(RELEASED["names"]) > 400 and not broken


def test_every_released_flag_is_there():
    assert set(RELEASED["flags"]) <= set(LOOK["flags"](build_parser()))


def test_a_released_script_runs_unchanged(tmp_path):
    shutil.unpack_archive(STORED / "version-1/maze-cpu.tar.xz", tmp_path / "stored", filter="data")
    assert python(STORED / "released_script.py", cwd=tmp_path).endswith("all as before\n")
