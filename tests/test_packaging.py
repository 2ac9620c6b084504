import shutil
import subprocess
import sys
import zipfile

import pytest

from forks import python
from helpers import ROOT

PACKAGES = {
    "modeling_attractor",
    *(f"attractor_{part}" for part in ("data", "hub", "serving", "eval", "training", "cli")),
}


@pytest.mark.slow
def test_the_wheel_built_from_the_sdist_holds_the_packages_and_runs(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
    )
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", source]
    output = subprocess.run(build, check=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
    assert "Warning" not in output
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert {path.name for path in (tmp_path / "site").iterdir() if "dist-info" not in path.name} == PACKAGES
    assert (tmp_path / "site/attractor_eval/tasks/lambada_local.yaml").is_file()
    assert len(list(tmp_path.glob("site/attractor_hub/models/*/model.safetensors"))) == 3

    # As in a base install, no extra can be imported.
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["lm_eval", "matplotlib", "peft", "trl", "tensorboard", "evaluate"]))
sys.path.insert(0, "site")
from attractor_cli.main import main
assert main(["train", "demo", "--max_steps", "1", "--output_dir", "run"]) == main(["generate", "run", "The"]) == 0
from importlib.util import find_spec
assert all("/site/" in "/" + find_spec(name).origin for name in {PACKAGES})
"""
    python("-c", script, cwd=tmp_path)
