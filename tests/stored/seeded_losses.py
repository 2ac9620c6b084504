"""The losses of three shipped recipes over 20 steps. Only their data and their validation are made smaller."""

import json
import random
import tempfile
from pathlib import Path

from attractor_training import load_recipe
from attractor_training.train import train

RUNS = {
    "tiny": {"eval_documents": 1, "shuffle_tokens": 0},
    "cups": {"eval_lengths": [4], "eval_sequences": 1},
    "sudoku-guessing": {"train_puzzles": 16, "eval_puzzles": 1, "max_calls": 8},
}


def losses(name):
    with tempfile.TemporaryDirectory() as scratch:
        rng, text = random.Random(0), Path(scratch, "text.jsonl")
        words = ["".join(rng.choices("abcdefgh", k=3)) for _ in range(50)]
        text.write_text("".join(json.dumps({"text": " ".join(rng.choices(words, k=300))}) + "\n" for _ in range(300)))
        data = {"data": text} if name == "tiny" else {}
        recipe = "tiny-solved" if name == "tiny" else name  # That is today's name for what `tiny` was.
        train(load_recipe(recipe, max_steps=20, mixed_precision="no", **data, **RUNS[name]), Path(scratch, "run"))
        return [json.loads(line)["loss"] for line in Path(scratch, "run/metrics.jsonl").read_text().splitlines()]
