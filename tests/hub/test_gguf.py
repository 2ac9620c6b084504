"""GGUF files against llama.cpp. The tests that run it skip unless its programs are on the PATH."""

import json
import random
import shutil
import subprocess

import pytest
import torch
from tokenizers import Regex, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from attractor_data.tokenization.bpe import train_tokenizer
from attractor_hub.exporting.export import SolverLosses, check_exportable, export
from attractor_hub.exporting.gguf_tokenizers import splitting_rule
from backbones import perturbed, tiny_backbone, working_graft
from helpers import random_model

gguf = pytest.importorskip("gguf")
needs_llama_cpp = pytest.mark.skipif(not shutil.which("llama-simple"), reason="llama.cpp is not installed.")

PARTS = [
    "the",
    " cat",
    "In",
    " 2010",
    "12345",
    "'s",
    "'RE",
    "...",
    " (",
    "\n",
    "\r\n",
    "  ",
    "\t",
    "é",
    " 字",
    "😀",
    "$",
]
LOSSES = SolverLosses("text", 1, 1.0, 1.0)
LLAMA3_PATTERN = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
LLAMA3_ROPE = {"rope_type": "llama3", "rope_theta": 100.0, "factor": 8.0, "low_freq_factor": 1.0}
LLAMA3_ROPE |= {"high_freq_factor": 4.0, "original_max_position_embeddings": 16}


def mixed_text(seed, parts=400):
    return "".join(random.Random(seed).choices(PARTS, k=parts))


def tokenizer_for(rule):
    """A tokenizer that is trained with the pre-tokenizer of the family that llama.cpp knows by this name."""
    ours = train_tokenizer([mixed_text(0)], 330, 10**6, "qwen2")
    if rule == "qwen2":
        return ours
    steps = {
        "gpt-2": [],
        "smollm": [pre_tokenizers.Digits(individual_digits=True)],
        "llama-bpe": [pre_tokenizers.Split(Regex(LLAMA3_PATTERN), "isolated")],
    }[rule]
    byte_level = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=rule != "llama-bpe")
    ours.backend_tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*steps, byte_level])
    backend = ours.train_new_from_iterator([mixed_text(0)], 330, show_progress=False).backend_tokenizer
    backend.model.ignore_merges = rule == "llama-bpe"
    return PreTrainedTokenizerFast(tokenizer_object=backend, **ours.special_tokens_map)


def llama_cpp(program, folder, *arguments):
    command = [program, "-m", folder / "model.gguf", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True, stdin=subprocess.DEVNULL, timeout=60).stdout


@pytest.mark.parametrize("rule", ["qwen2", "gpt-2", "smollm", "llama-bpe"])
def test_each_family_of_tokenizers_gets_its_rule(rule):
    assert splitting_rule(tokenizer_for(rule)) == rule


def test_what_llama_cpp_would_get_wrong_is_refused():
    with pytest.raises(ValueError, match="splits words or numbers by a rule of its own"):
        splitting_rule(train_tokenizer([mixed_text(0)], 330, 10**6, "paper"))
    tokenizer = tokenizer_for("qwen2")
    for family, reason in (("gemma2", "a gemma2 model"), ("mistral", "sliding window")):
        with pytest.raises(ValueError, match=f"{reason}.*convert_hf_to_gguf"):
            check_exportable(working_graft(tiny_backbone(family)), tokenizer, "gguf")
    tokenizer.backend_tokenizer.normalizer = normalizers.Lowercase()
    with pytest.raises(ValueError, match="changes the text"):
        splitting_rule(tokenizer)


def test_the_file_has_the_models_precision_and_chat_template(tmp_path):
    tokenizer = tokenizer_for("qwen2")
    model = random_model(vocab_size=340).to(torch.bfloat16)
    export(model, tokenizer, tmp_path / "out", LOSSES, "gguf")
    reader = gguf.GGUFReader(tmp_path / "out/model.gguf")
    assert reader.fields["tokenizer.chat_template"].contents() == tokenizer.chat_template
    (embeddings,) = [tensor for tensor in reader.tensors if tensor.name == "token_embd.weight"]
    assert embeddings.tensor_type.name == "BF16"
    stored = torch.from_numpy(gguf.dequantize(embeddings.data, embeddings.tensor_type))
    assert torch.equal(stored, model.get_input_embeddings().weight.float())


@needs_llama_cpp
@pytest.mark.parametrize(
    ("family", "fields", "rule"),
    [
        ("paper", {}, "qwen2"),
        ("llama", {}, "smollm"),
        ("llama", {"rope_parameters": LLAMA3_ROPE, "attention_bias": True}, "llama-bpe"),
        ("mistral", {"sliding_window": None}, "gpt-2"),
        ("qwen2", {}, "qwen2"),
        ("qwen3", {"head_dim": 16}, "qwen2"),
    ],
)
def test_llama_cpp_cuts_the_same_tokens_and_writes_the_same_text(tmp_path, family, fields, rule):
    tokenizer = tokenizer_for(rule)
    shape = {"vocab_size": len(tokenizer), "max_position_embeddings": 64, "eos_token_id": tokenizer.eos_token_id}
    # Large weights make each token depend on its context, so that a mistake in attention changes the text.
    if family == "paper":
        model = perturbed(random_model(**shape), "proj", 0.3)
    else:
        model = working_graft(perturbed(tiny_backbone(family, **shape | fields), "proj", 0.3))
    export(model, tokenizer, tmp_path / "out", LOSSES, "gguf")

    (tmp_path / "text").write_bytes(mixed_text(1).encode())
    ids = llama_cpp("llama-tokenize", tmp_path / "out", "--file", tmp_path / "text", "--ids")
    assert json.loads(ids) == tokenizer.encode(mixed_text(1))

    prompt = "In 2010 the cat's 12345"
    prompt_ids = tokenizer(prompt, return_tensors="pt").input_ids
    options = {
        "attention_mask": torch.ones_like(prompt_ids),
        "do_sample": False,
        "solver_max_iter": 0,
        "max_new_tokens": 16,
    }
    output = model.generate(prompt_ids, **options)
    assert len(set(output[0, prompt_ids.shape[1] :].tolist())) > 4
    # This program is greedy, and echoes the prompt. `llama-completion` can lose output on a busy machine.
    text = llama_cpp("llama-simple", tmp_path / "out", "-n", 16, prompt).decode(errors="replace")
    expected = tokenizer.decode(output[0]).replace("\0", "")  # llama.cpp prints C strings.
    assert text == expected + "\n"
