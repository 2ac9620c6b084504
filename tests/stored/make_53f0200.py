"""Makes the fixtures in `53f0200/`, which are format 1 with more fields. Run it with that commit installed."""

import json
import runpy
import shutil
import tempfile
from pathlib import Path

import torch
from safetensors.torch import save_file
from transformers import AutoModel

from attractor_training import load_recipe
from attractor_training.loop import muon
from attractor_training.train import train

STORED = Path(__file__).absolute().parent
SHORT = {"max_steps": 4, "save_steps": 2, "mixed_precision": "no", "hidden_size": 4, "intermediate_size": 4}
SHORT |= {"num_attention_heads": 1}
SEQUENCES = {"max_length": 6, "eval_lengths": [6], "eval_sequences": 4, "batch_tokens": 32}
RUNS = {
    "cups": SEQUENCES,
    "parcae-cups": SEQUENCES | {"train_flops": None},
    "sudoku-guessing": {"train_puzzles": 8, "eval_puzzles": 1, "batch_puzzles": 2, "max_calls": 16, "sudoku_clues": 60},
}


def store_run(name, kept):
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch, "run")
        train(load_recipe(name, **SHORT | RUNS[name]), run)
        ids = torch.arange(81).view(1, 9, 9) % 4 if "sudoku" in name else torch.arange(12)[None]
        output = AutoModel.from_pretrained(run / "checkpoints/step-000002")(ids)[0]
        # As a run that was killed after its first checkpoint.
        shutil.rmtree(run / "checkpoints/step-000004")
        for file in run.iterdir():
            if file.is_file() and file.name not in ("run.json", "recipe.yaml", "metrics.jsonl"):
                file.unlink()
        save_file({"input_ids": ids, "output": output.detach().contiguous()}, run / "expected.safetensors")
        shutil.make_archive(str(kept / name), "xztar", run, owner="root", group="root")


if __name__ == "__main__":
    muon.has_fast_bfloat16 = lambda _: False  # so that the weights do not depend on the CPU
    kept = STORED / "53f0200"
    kept.mkdir(exist_ok=True)
    for name in RUNS:
        store_run(name, kept)
    seeded = runpy.run_path(STORED / "seeded_losses.py")
    losses = {name: seeded["losses"](name) for name in seeded["RUNS"]}
    (kept / "seeded-losses.json").write_text(json.dumps(losses) + "\n")
