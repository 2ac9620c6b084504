"""Writes made-up questions and answers about a garden, to try fine-tuning if you have no data of your own.

    python examples/garden_pairs.py garden

The new folder gets `train.jsonl` with 300 pairs, and `test.jsonl` with 100 others. A question tells of two sowings and
asks about one of them. Every answer has the same wording, which a model must learn along with finding the facts.
"""

import argparse
import json
import random
from pathlib import Path

GARDENERS = ("Ada", "Boris", "Chen", "Dara", "Emil", "Farah", "Goran", "Hana", "Ivo", "June", "Kofi", "Lena")
PLANTS = ("basil", "beans", "carrots", "chard", "dill", "garlic", "kale", "leeks", "mint", "onions", "peas", "sage")
BEDS = range(1, 10)
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

NUM_TRAINING_PAIRS = 300
NUM_TEST_PAIRS = 100


def make_pair(rng: random.Random) -> tuple[str, str]:
    """Makes up a question and its answer.

    Args:
        rng: The source of the random choices.

    Returns:
        The question and the answer.
    """
    # The two sowings differ in every detail, so that a plant identifies its sowing.
    gardeners = rng.sample(GARDENERS, 2)
    plants = rng.sample(PLANTS, 2)
    beds = rng.sample(BEDS, 2)
    days = rng.sample(DAYS, 2)
    sowings = list(zip(gardeners, plants, beds, days, strict=True))
    facts = " ".join(f"{gardener} sowed {plant} in bed {bed} on {day}." for gardener, plant, bed, day in sowings)

    gardener, plant, bed, day = rng.choice(sowings)
    question = f"{facts} What about the {plant}?"
    answer = f"Bed {bed} has had {plant} since {day}, thanks to {gardener}."
    return question, answer


def main() -> None:
    """Writes the training file and the test file."""
    parser = argparse.ArgumentParser(description="Write made-up questions and answers to fine-tune on.")
    parser.add_argument("folder", type=Path, help="a new folder, for train.jsonl and test.jsonl")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the random choices (default: 0)")
    arguments = parser.parse_args()
    if arguments.folder.exists():
        parser.error(f"{arguments.folder} exists already. Name a new folder.")

    # The dictionary keeps each question once, so that no test question is also a training question.
    rng = random.Random(arguments.seed)
    answers: dict[str, str] = {}
    while len(answers) < NUM_TRAINING_PAIRS + NUM_TEST_PAIRS:
        question, answer = make_pair(rng)
        answers[question] = answer
    lines = [json.dumps({"question": question, "answer": answer}) + "\n" for question, answer in answers.items()]

    arguments.folder.mkdir(parents=True)
    (arguments.folder / "train.jsonl").write_text("".join(lines[:NUM_TRAINING_PAIRS]), encoding="utf-8")
    (arguments.folder / "test.jsonl").write_text("".join(lines[NUM_TRAINING_PAIRS:]), encoding="utf-8")


if __name__ == "__main__":
    main()
