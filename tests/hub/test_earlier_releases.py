"""A model that an earlier release saved, with its code under other file names, is published and replaced whole."""

import shutil

import pytest
from transformers import AutoModel, AutoModelForCausalLM

from attractor_hub import write_card
from attractor_hub.push import files_to_publish, push
from forks import python
from helpers import ROOT, WITHOUT_OUR_PACKAGES


def stored_model(name, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/stored/c2a046e/{name}.tar.xz", tmp_path, filter="data")
    return tmp_path / "finished"


def code_of(files):
    return {name: content for name, content in files.items() if name.endswith(".py")}


@pytest.mark.parametrize(("name", "auto_class"), [("language", AutoModelForCausalLM), ("grid", AutoModel)])
def test_an_old_model_is_pushed_with_its_own_code_and_loads_once_replaced(hub, tmp_path, name, auto_class):
    folder = stored_model(name, tmp_path)
    old_code = code_of({path.name: path.read_bytes() for path in folder.glob("*.py")})
    push(folder, "me/old")
    assert code_of(hub.repos["me/old"]) == old_code and "lm_layers.py" in old_code

    # The first has the name of a file of the package, but is no part of this model.
    own_files = {"modeling_attractor_graft.py": b"mine", "notes.py": b"mine"}
    hub.repos["me/pushed"] = hub.repos["me/old"] | own_files
    hub.repos["me/from-python"] = dict(hub.repos["me/old"])
    model = auto_class.from_pretrained(folder)
    model.push_to_hub("me/from-python")
    model.save_pretrained(folder)
    push(folder, "me/pushed")
    assert hub.repos["me/pushed"].keys() == files_to_publish(folder, "me/pushed").keys() | own_files.keys()
    assert "lm_layers.py" not in hub.repos["me/pushed"]

    script = f"""
import torch
from safetensors.torch import load_file
from transformers import AutoProcessor, {auto_class.__name__}
expected = load_file("expected.safetensors")
for source in ("me/old", "me/pushed", "me/from-python", "finished"):
    AutoProcessor.from_pretrained(source, trust_remote_code=True)
    model = {auto_class.__name__}.from_pretrained(source, trust_remote_code=True)
    torch.testing.assert_close(model(expected["input_ids"]).logits, expected["finished"], rtol=0, atol=1e-5)
    print(source)
"""
    assert len(python("-c", WITHOUT_OUR_PACKAGES + script, env=hub.env, cwd=tmp_path).split()) == 4


def test_an_old_card_is_replaced_only_if_nobody_has_edited_it(tmp_path):
    folder = stored_model("language", tmp_path)
    card = folder / "README.md"
    edited = card.read_text().replace("## Limits", "## Limits\n\nMy own words.")
    write_card(folder, "me/renamed")
    assert "# me/renamed" in card.read_text()
    card.write_text(edited)
    write_card(folder, "me/renamed")
    assert card.read_text() == edited
