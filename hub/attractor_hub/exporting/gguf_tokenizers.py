"""Finds the rule by which llama.cpp splits text as a tokenizer does, and describes that tokenizer in a GGUF file.

A byte-level BPE tokenizer first splits text into *pieces*, such as words, and then merges the bytes within each piece.
A GGUF file holds the vocabulary and the merges, but only the name of the rule for splitting, and llama.cpp knows a
fixed list of those. With a rule that is only nearly right, the model gets tokens that it has never seen, in silence.
"""

import json
import random
from typing import Any

from tokenizers import Regex, pre_tokenizers
from transformers import GenerationConfig, PreTrainedTokenizerFast

# Llama 3 and Qwen2 differ only in how many digits a piece may have.
_WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+"
_MARKS_AND_SPACES = r" ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
_GPT2_PATTERN = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"
# Each of llama.cpp's rules, by its name there, applies these patterns one after another.
_RULES = {
    "qwen2": [rf"{_WORDS}|\p{{N}}|{_MARKS_AND_SPACES}"],
    "llama-bpe": [rf"{_WORDS}|\p{{N}}{{1,3}}|{_MARKS_AND_SPACES}"],
    "gpt-2": [_GPT2_PATTERN],
    "smollm": [r"\p{N}", _GPT2_PATTERN],
}
# Under this rule alone, a piece that is in the vocabulary is one token, whatever the merges say.
_RULE_THAT_IGNORES_MERGES = "llama-bpe"

# Two rules are compared on a random text of these parts, which has every kind of character beside every other.
_PROBE_PARTS = [*"aZé字\u0301 7½\n\r\t\u00a0.-/$'😀", "  ", "20105", "'s", "'LL", "'Re"]
_PROBE_LENGTH = 5000


def splitting_rule(tokenizer: PreTrainedTokenizerFast) -> str:
    """Returns llama.cpp's name for the rule under which it cuts every text into the same tokens as `tokenizer`.

    Args:
        tokenizer: The model's tokenizer.

    Raises:
        ValueError: If there is no such rule. The message says what stands in the way.
    """
    settings = json.loads(tokenizer.backend_tokenizer.to_str())
    obstacle = _obstacle(tokenizer, settings)
    if obstacle is None:
        probe = "".join(random.Random(0).choices(_PROBE_PARTS, k=_PROBE_LENGTH))
        pieces = tokenizer.backend_tokenizer.pre_tokenizer.pre_tokenize_str(probe)
        for rule, patterns in _RULES.items():
            merges_alike = settings["model"]["ignore_merges"] == (rule == _RULE_THAT_IGNORES_MERGES)
            if merges_alike and _splitter(patterns).pre_tokenize_str(probe) == pieces:
                return rule
        obstacle = "it splits words or numbers by a rule of its own"
    raise ValueError(
        f"llama.cpp would cut text into other tokens than this model's tokenizer, because {obstacle}. Export with "
        "--format transformers. A new run from scratch gets a tokenizer that fits with --tokenizer_pattern qwen2."
    )


def _obstacle(tokenizer: PreTrainedTokenizerFast, settings: dict[str, Any]) -> str | None:
    """Says what llama.cpp could not reproduce under any rule, or returns None. `settings` is the tokenizer's JSON."""
    model = settings["model"]
    is_plain_bpe = model["type"] == "BPE" and not any(
        model[name] for name in ("dropout", "byte_fallback", "continuing_subword_prefix", "end_of_word_suffix")
    )
    if not is_plain_bpe or settings["pre_tokenizer"] is None:
        return "that is no plain byte-level BPE"
    # NFC, which Qwen has, only joins an accent that was typed apart to its letter.
    if settings["normalizer"] not in (None, {"type": "NFC"}):
        return "that changes the text before it splits it"
    for token in settings["added_tokens"]:
        if token["lstrip"] or token["rstrip"] or token["single_word"]:
            return f"its token {token['content']!r} depends on the text around it"
    if tokenizer.encode("") not in ([], [tokenizer.bos_token_id]):
        return "it adds other tokens to a text than one that opens it"
    return None


def _splitter(patterns: list[str]) -> pre_tokenizers.PreTokenizer:
    """Builds a pre-tokenizer that splits by each pattern in turn, and spells the pieces as byte-level BPE does."""
    splits = [pre_tokenizers.Split(Regex(pattern), behavior="isolated") for pattern in patterns]
    return pre_tokenizers.Sequence([*splits, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])


def add_tokenizer(
    writer: Any, tokenizer: PreTrainedTokenizerFast, vocab_size: int, generation_config: GenerationConfig
) -> None:
    """Writes a tokenizer and its chat template into a GGUF file.

    Args:
        writer: The file's `gguf.GGUFWriter`.
        tokenizer: The tokenizer.
        vocab_size: The number of the model's embeddings, which may be more than the tokenizer has tokens.
        generation_config: The model's settings, which say at which tokens an answer ends.

    Raises:
        ValueError: If llama.cpp cannot reproduce the tokenizer.
    """
    from gguf import TokenType

    tokens = [f"<|unused {token_id}|>" for token_id in range(vocab_size)]
    types = [TokenType.UNUSED] * vocab_size
    for token, token_id in tokenizer.get_vocab().items():
        tokens[token_id] = token
        types[token_id] = TokenType.NORMAL
    for token_id, added_token in tokenizer.added_tokens_decoder.items():
        types[token_id] = TokenType.CONTROL if added_token.special else TokenType.USER_DEFINED
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"]

    writer.add_tokenizer_model("gpt2")  # This is llama.cpp's name for byte-level BPE.
    writer.add_tokenizer_pre(splitting_rule(tokenizer))
    writer.add_token_list(tokens)
    writer.add_token_types(types)
    writer.add_token_merges([" ".join(pair) for pair in merges])
    if tokenizer.chat_template:
        writer.add_chat_template(tokenizer.get_chat_template())
    _add_special_tokens(writer, tokenizer, generation_config)


def _add_special_tokens(writer: Any, tokenizer: PreTrainedTokenizerFast, generation_config: GenerationConfig) -> None:
    """Writes which token opens a text, and which end an answer. A GGUF file has three places for the latter."""
    writer.add_add_bos_token(tokenizer.encode("") != [])
    writer.add_add_eos_token(False)
    if tokenizer.bos_token_id is not None:
        writer.add_bos_token_id(tokenizer.bos_token_id)

    stop_ids = generation_config.eos_token_id
    stop_ids = stop_ids if isinstance(stop_ids, list) else [stop_ids]
    end_ids = [token_id for token_id in dict.fromkeys([tokenizer.eos_token_id, *stop_ids]) if token_id is not None]
    places = (writer.add_eos_token_id, writer.add_eot_token_id, writer.add_eom_token_id)
    for add_to_place, token_id in zip(places, end_ids, strict=False):
        add_to_place(token_id)
