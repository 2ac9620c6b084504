"""Makes the runs in `53f0200/` on files that later readers take otherwise. Run it with that commit installed."""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

from attractor_training import load_recipe
from attractor_training.loop import muon
from attractor_training.train import train

SHORT = {"max_steps": 4, "save_steps": 2, "mixed_precision": "no", "hidden_size": 4, "intermediate_size": 4}
SHORT |= {"num_attention_heads": 1, "batch_tokens": 32}
TEXT = {"vocab_size": 270, "num_backbone_layers": 1, "max_position_embeddings": 16, "sequence_length": 16}


def chat(number):
    turns = [{"from": "human", "value": f"Bed {number}?"}, {"from": "gpt", "value": f"Row {number**2}."}]
    return {"conversations": turns, "system": "Be brief."}


def padded(number):
    return {"input_ids": [5 + number, 4, 5, 0, 0], "attention_mask": [1, 1, 1, 0, 0]}


def tagged(number):
    return {"instruction": "tag", "tokens": f"a{number % 7} b{number % 5}", "labels": f"null c{number % 3}"}


RUNS = {
    "chats": (chat, "tiny", TEXT),
    "padded": (padded, "tiny", TEXT | {"tokenizer": "text"}),
    "tagged": (tagged, "sequences", {"eval_sequences": 4}),
}

if __name__ == "__main__":
    muon.has_fast_bfloat16 = lambda _: False  # so that the weights do not depend on the CPU
    kept = Path(__file__).absolute().parent / "53f0200"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        (text := Path("text")).mkdir()
        for name, (row, recipe, fields) in RUNS.items():
            (text / "rows.jsonl").write_text("".join(json.dumps(row(number)) + "\n" for number in range(60)))
            train(load_recipe(recipe, **SHORT | fields, data="text/rows.jsonl"), run := Path(name))
            (run / "recipe.yaml").write_text((run / "recipe.yaml").read_text().replace(f"{scratch}/", ""))
            shutil.copy(run / "model.safetensors", text / "final.safetensors")
            for file in run.glob("tokenizer*.json"):
                shutil.copy(file, text)
            # As a run that was killed after its first checkpoint.
            shutil.rmtree(run / "checkpoints/step-000004")
            for file in run.iterdir():
                if file.is_file() and file.name not in ("run.json", "recipe.yaml", "metrics.jsonl"):
                    file.unlink()
            shutil.copytree(text, run / "text")
            shutil.make_archive(str(kept / name), "xztar", run, owner="root", group="root")
