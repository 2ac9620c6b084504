"""Made-up conversations, and the tokenizers that they are tested with."""

import json
from functools import cache

import pytest
from transformers import AutoTokenizer

from attractor_hub.sources import without_closing_token

SMOL, GPT2 = "HuggingFaceTB/SmolLM2-135M-Instruct", "openai-community/gpt2"
PLANTS = ["basil", "leek", "kale", "mint", "dill", "sage"]
PAIRS = [(f"Where is the {plant}?", f"The {plant} is in bed {bed}.") for bed, plant in enumerate(PLANTS, 1)]
# Each question under several numbers, so that what is held out can be answered.
NUMBERED = [(f"{number}: {question}", answer) for number in range(10) for question, answer in PAIRS]


def turns(*said, system=None):
    messages = [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(said)]
    return [{"role": "system", "content": system}, *messages] if system else messages


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def write_pairs(path, pairs=NUMBERED, names=("question", "answer")):
    return write_rows(path, [dict(zip(names, pair, strict=True)) for pair in pairs])


@cache
def downloaded(name):
    try:
        return without_closing_token(AutoTokenizer.from_pretrained(name))
    except OSError:
        pytest.skip(f"needs to download {name}")
