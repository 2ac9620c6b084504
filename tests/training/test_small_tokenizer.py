"""The tokenizer of the small recipes splits text as Qwen2's does, which llama.cpp can reproduce."""

import json

from transformers.models.qwen2.tokenization_qwen2 import PRETOKENIZE_REGEX

from attractor_data.tokenization.bpe import train_tokenizer
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train


def test_a_run_of_tiny_saves_qwen2s_pattern_and_no_normalizer(small_recipe, tmp_path):
    train(small_recipe(max_steps=1, save_steps=0), tmp_path / "run")
    saved = json.loads((tmp_path / "run/tokenizer.json").read_text())
    split, byte_level = saved["pre_tokenizer"]["pretokenizers"]
    assert split["pattern"] == {"Regex": PRETOKENIZE_REGEX}
    assert byte_level["type"] == "ByteLevel"
    assert saved["normalizer"] is None


def test_the_papers_recipes_keep_two_digits_together_and_the_small_ones_split_them():
    def pieces(recipe_name):
        pattern = load_recipe(recipe_name).tokenizer_pattern
        return train_tokenizer(["2026"] * 3, 262, 100, pattern).tokenize("2026")

    for name in ("140m", "paper-tiny", "transformer-tiny"):
        assert pieces(name) == ["20", "26"]
    for name in ("tiny", "demo", "transformer-tuned"):
        assert pieces(name) == ["2", "0", "2", "6"]
