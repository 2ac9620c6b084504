"""Tiny stand-ins for the files, Hub models and variables that the docs expect a reader to have."""

import json
from itertools import islice

import torch
from tokenizers import ByteLevelBPETokenizer
from transformers import PreTrainedTokenizerFast

from attractor_data import sudokus
from attractor_hub.authors_checkpoints import RELEASED_TOKENIZER
from backbones import tiny_backbone
from conversations import NUMBERED, write_pairs, write_rows
from helpers import stories
from published_grids import random_run, save_run

CHAT_TEMPLATE = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def write_text(path):
    path.write_text("\n\n".join(stories(200)))


def write_text_rows(path):
    write_rows(path, [{"text": text} for text in stories(40)])


def write_text_folder(path):
    path.mkdir()
    write_rows(path / "stories.jsonl", [{"text": text} for text in stories(200)])


def write_labelled_sequences(path):
    rows = [f"a prompt like yours {' '.join(f'{number:b}')},{number % 2}\n" for number in range(64)]
    path.write_text("prompt,answer\n" + "".join(rows))


def easy_sudokus():
    """Returns (question, answer) pairs of strings. Only the first row of each question is blank."""
    answers = ["".join(map(str, answer.flatten().tolist())) for _, answer in islice(sudokus(0), 3)]
    shifts = [str.maketrans("123456789", ("123456789" * 2)[shift : shift + 9]) for shift in range(4)]
    answers = [answer.translate(shift) for answer in answers for shift in shifts]
    return [("." * 9 + answer[9:], answer) for answer in answers]


def write_sudoku_questions(path):
    path.write_text("".join(f"{question}\n" for question, _ in easy_sudokus()[:2]))


def write_sudoku_table(path):
    path.write_text("question,answer\n" + "".join(f"{question},{answer}\n" for question, answer in easy_sudokus()))


def write_web_of_lies(path):
    question = "Question: Ann lies. Bo says Ann lies. Does Bo tell the truth?"
    path.write_text(json.dumps({"examples": [{"input": question, "target": "Yes"}]}))


def write_trm_run(path):
    save_run(path, *random_run("trm"), name="step_65100")


# The name that the docs use, and the function that writes its stand-in. It is written when an example first names it.
FILES = {
    "my-text": write_text_folder,
    "TEXT": write_text_folder,
    "SOURCE": write_text_folder,
    "my-text.jsonl": write_text_rows,
    "voyage-of-the-beagle.txt": write_text,
    "more.jsonl": write_pairs,
    "garden/train.jsonl": write_pairs,
    "garden/test.jsonl": write_pairs,
    "pairs.csv": write_labelled_sequences,
    "longer-pairs.csv": write_labelled_sequences,
    "puzzles.txt": write_sudoku_questions,
    "puzzles.csv": write_sudoku_table,
    "test.csv": write_sudoku_table,
    "mine.csv": write_sudoku_table,
    "web_of_lies.json": write_web_of_lies,
    "their-run": write_trm_run,
}


def variables():
    """Returns the variables that a fragment of Python may use without defining them."""
    return {"fn": torch.cos, "start": torch.zeros(2, 3), "prompt": {"input_ids": torch.tensor([[5, 6, 7]])}}


def write_backbone(folder):
    backend = ByteLevelBPETokenizer()
    texts = [*stories(50), *(" ".join(pair) for pair in NUMBERED), *["Answer: Yes No"] * 50]
    backend.train_from_iterator(texts, 400, special_tokens=["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
    special = {"pad_token": "<|endoftext|>", "bos_token": "<|im_start|>", "eos_token": "<|im_end|>"}
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend._tokenizer, chat_template=CHAT_TEMPLATE, **special)
    tokenizer.save_pretrained(folder)
    shape = {"vocab_size": len(tokenizer), "num_hidden_layers": 1, "max_position_embeddings": 256}
    tiny_backbone("llama", **shape).save_pretrained(folder)


def write_authors_language_model(folder):
    config = {"_class_name": "AttractorConfig", "block_size": 64, "vocab_size": 448, "padding_multiple": 64}
    config |= {"n_embd": 8, "intermediate_size": 16, "num_attention_heads": 2, "n_backbone_layers": 1, "n_fp_blocks": 1}
    config |= {"solver": "fpi", "max_iter": 12, "min_iter": 2, "tol": 1e-3, "backward_type": "anderson"}
    config |= {"layer_scale_init": 0.75, "gamma_max": 0.75, "rope_settings": {"use_rope": True, "rope_base": 10000}}
    layer = {f"attn.c_{name}.weight": (8, 8) for name in ("q", "k", "v", "proj")}
    layer |= {"norm_1.weight": (8,), "norm_2.weight": (8,), "mlp.fc.weight": (16, 8), "mlp.proj.weight": (8, 16)}
    shapes = {f"{block}.0.{name}": shape for block in ("prelude", "core_block") for name, shape in layer.items()}
    shapes |= {"core_block.0.raw_gamma_attn": (8,), "core_block.0.raw_gamma_mlp": (8,)}
    shapes |= {"wte.weight": (448, 8), "ln_f.weight": (8,)}
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(config))
    torch.save({f"transformer.{name}": torch.rand(shape) / 50 for name, shape in shapes.items()}, folder / "model.pt")


def hub_repositories(scratch):
    """Returns the repositories of the fake Hub, as {name: {path: bytes}}."""
    write_backbone(scratch / "backbone")
    write_authors_language_model(scratch / "authors")
    save_run(scratch / "hrm", *random_run("hrm"), name="checkpoint")
    files = {folder.name: {file.name: file.read_bytes() for file in folder.iterdir()} for folder in scratch.iterdir()}
    authors_words = files["backbone"]["tokenizer.json"]
    for ours, theirs in ((b"<|endoftext|>", b"<|pad|>"), (b"<|im_start|>", b"<|bos|>"), (b"<|im_end|>", b"<|eos|>")):
        authors_words = authors_words.replace(ours, theirs)
    return {
        "HuggingFaceTB/SmolLM2-135M": files["backbone"],
        "HuggingFaceTB/SmolLM2-135M-Instruct": files["backbone"],
        "jacobfa1/attractor-140m": files["authors"],
        RELEASED_TOKENIZER: {"tokenizer.json": authors_words},
        "sapientinc/HRM-checkpoint-sudoku-extreme": files["hrm"],
    }
