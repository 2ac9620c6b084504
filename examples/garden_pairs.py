"""Writes made-up questions and answers for docs/finetuning.md: 300 to train on, and 100 others to test with."""

import argparse
import json
import random
from pathlib import Path

GARDENERS = ("Ada", "Boris", "Chen", "Dara", "Emil", "Farah", "Goran", "Hana", "Ivo", "June", "Kofi", "Lena")
PLANTS = ("basil", "beans", "carrots", "chard", "dill", "garlic", "kale", "leeks", "mint", "onions", "peas", "sage")
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def pair(rng: random.Random) -> tuple[str, str]:
    """Two sowings are told, and one is asked about."""
    sowings = list(zip(*(rng.sample(pool, 2) for pool in (GARDENERS, PLANTS, range(1, 10), DAYS)), strict=True))
    told = " ".join(f"{who} sowed {plant} in bed {bed} on {day}." for who, plant, bed, day in sowings)
    who, plant, bed, day = rng.choice(sowings)
    return f"{told} What about the {plant}?", f"Bed {bed} has had {plant} since {day}, thanks to {who}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, for train.jsonl and test.jsonl")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.folder.exists():
        parser.error(f"{arguments.folder} exists already. Name a new folder.")
    rng, pairs = random.Random(arguments.seed), dict[str, str]()
    while len(pairs) < 400:
        pairs.update([pair(rng)])
    lines = [json.dumps({"question": question, "answer": answer}) + "\n" for question, answer in pairs.items()]
    arguments.folder.mkdir(parents=True)
    for name, part in (("train", lines[:300]), ("test", lines[300:])):
        (arguments.folder / f"{name}.jsonl").write_text("".join(part), encoding="utf-8")


if __name__ == "__main__":
    main()
