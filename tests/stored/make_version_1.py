"""Makes the fixtures in `version-1/`. Run it with commit 69702db installed, never with later code."""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from attractor_training.recipe_files import load_recipe
from safetensors.torch import save_file
from transformers import AutoModel

from attractor_training import muon
from attractor_training.train import train

SHORT = {"max_steps": 4, "save_steps": 2, "mixed_precision": "no", "hidden_size": 4, "intermediate_size": 4}
SHORT |= {"num_attention_heads": 1}
TEXT = {"data": "python-reference", "vocab_size": 259, "batch_tokens": 32, "max_position_embeddings": 16}
TEXT |= {"eval_documents": 1, "shuffle_tokens": 0, "sequence_length": 16}
RUNS = {
    "demo": TEXT
    | {
        "num_backbone_layers": 1,
        "train_solver_tol": 0,
        "train_solver_max_iter": 3,
        "solver_tol": 0,
        "solver_max_iter": 3,
    },
    "parcae-tiny": TEXT,
    "maze-cpu": {
        "train_puzzles": 8,
        "eval_puzzles": 2,
        "batch_puzzles": 2,
        "maze_side": 4,
        "maze_min_path": 3,
        "max_calls": 24,
    },
}
# A folder that later readers take otherwise: it has blank lines, a test split, and a name that was passed over.
RUNS["own-files"] = RUNS["demo"] | {"data": "text"}
FILES = {
    name: "".join(f"{name}, verse {number}\nof {number**3}\n\n" for number in range(400))
    for name in ("train.txt", "test.txt", "state.txt")
}

if __name__ == "__main__":
    muon.has_fast_bfloat16 = lambda _: False  # so that the weights do not depend on the CPU
    stored = Path(__file__).absolute().parent / "version-1"
    for name in sys.argv[1:] or RUNS:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            run, kept = Path(scratch, "run"), stored / name
            Path("text").mkdir()
            for file_name, text in FILES.items():
                Path("text", file_name).write_text(text)
            train(load_recipe("demo" if name == "own-files" else name, **SHORT | RUNS[name]), run)
            if name == "own-files":
                (run / "recipe.yaml").write_text((run / "recipe.yaml").read_text().replace(f"{scratch}/", ""))
                shutil.copytree("text", run / "text")
                shutil.copy(run / "model.safetensors", run / "text/final.safetensors")
            ids = torch.arange(16).view(1, 4, 4) % 4 if name == "maze-cpu" else torch.arange(12)[None]
            output = AutoModel.from_pretrained(run / "checkpoints/step-000002")(ids)[0]
            # As a run that was killed after its first checkpoint.
            shutil.rmtree(run / "checkpoints/step-000004")
            for file in run.iterdir():
                if file.is_file() and file.name not in ("run.json", "recipe.yaml", "metrics.jsonl"):
                    file.unlink()
            save_file({"input_ids": ids, "output": output.detach().contiguous()}, run / "expected.safetensors")
            shutil.make_archive(str(kept), "xztar", run, owner="root", group="root")
