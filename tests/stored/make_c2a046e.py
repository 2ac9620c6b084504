"""Makes the fixtures in `c2a046e/`. Run it with that commit installed, never with later code.

Each archive is a user's working folder:

- `data/` and `backbone/` are what the run reads, and `command.json` holds the arguments of `attractor` that began it.
- `finished/` is the run when nothing interrupts it.
- `stopped/` is the same run after Ctrl-C in its third step.
- `expected.safetensors` holds an input, and the logits of the finished model and of the stopped checkpoint.

Where a run wrote the path of the working folder, the archive has `PLACEHOLDER`.
"""

import contextlib
import json
import random
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
from safetensors.torch import save_file
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from attractor_cli.main import main
from attractor_hub import load_grid_model, load_language_model
from attractor_training.loop import muon
from attractor_training.loop.run_folder import RunFolder

PLACEHOLDER = "/WORKING_FOLDER"
WORDS = ["the", "cat", "dog", "bird", "sees", "likes", "old", "tree", "river", "near", "where", "is"]
TINY = "--hidden_size 4 --intermediate_size 4 --num_attention_heads 1"
ON_BACKBONE = "train pretrained --backbone backbone --lora_rank 2 --intermediate_size 4"
# `lora` and `conversations` take their length from the recipe: 16,384 tokens of text, and three epochs.
COMMANDS = {
    "language": f"train tiny --data data/text.jsonl {TINY} --vocab_size 270 --num_backbone_layers 1 "
    "--max_position_embeddings 16 --sequence_length 16 --batch_tokens 32 --max_steps 6",
    "grid": f"train maze-cpu {TINY} --train_puzzles 8 --eval_puzzles 2 --batch_puzzles 2 --maze_side 4 "
    "--maze_min_path 3 --max_calls 24 --max_steps 6",
    "lora": f"{ON_BACKBONE} --data data/text.jsonl --sequence_length 64 --batch_tokens 2048 "
    "--per_device_train_batch_size 32",
    "conversations": f"{ON_BACKBONE} --data data/conversations.jsonl --save_only_trained",
    "liars": f"train liars --backbone backbone {TINY} --batch_tokens 100 --eval_sequences 1 --max_steps 6",
}


def write_data(folder):
    rng = random.Random(0)

    def sentence(length):
        return " ".join(rng.choices(WORDS, k=length))

    texts = [{"text": sentence(40)} for _ in range(60)]
    pairs = [{"question": f"where is {sentence(4)}", "answer": f"near the {sentence(2)}"} for _ in range(60)]
    folder.mkdir()
    for name, rows in (("text", texts), ("conversations", pairs)):
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def write_backbone(folder, for_liars):
    """Saves a random Llama whose tokenizer knows `WORDS` and has a chat template."""
    words = ["<pad>", "<s>", "</s>", "<unk>", "user", "assistant", *WORDS]
    if for_liars:
        words += "Yes No . ? says lies tells truth honest liar".split()
    backend = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token="<unk>"))
    backend.pre_tokenizer = pre_tokenizers.Whitespace() if for_liars else pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": "<pad>", "bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, **special)
    tokenizer.chat_template = (
        "{% for message in messages %}<s> {{ message.role }} {{ message.content }}</s>{% endfor %}"
        "{% if add_generation_prompt %}<s> assistant {% endif %}"
    )
    tokenizer.save_pretrained(folder)
    torch.manual_seed(0)
    shape = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    context = 512 if for_liars else 64
    config = LlamaConfig(vocab_size=len(words), max_position_embeddings=context, initializer_range=0.2, **shape)
    LlamaForCausalLM(config).save_pretrained(folder)


@contextlib.contextmanager
def ctrl_c_in_the_third_step():
    log = RunFolder.log

    def log_and_interrupt(folder, metrics):
        log(folder, metrics)
        if metrics["step"] == 3:
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(RunFolder, "log", log_and_interrupt), contextlib.suppress(SystemExit):
        yield


def logits(name, folder, input_ids):
    model = load_grid_model(folder, "cpu") if name == "grid" else load_language_model(folder, "cpu")[0]
    return model(input_ids).logits.detach().contiguous()


def store(name, archive):
    """Fills the current folder, which is empty, and packs it."""
    command = [*COMMANDS[name].split(), "--mixed_precision", "no"]
    Path("command.json").write_text(json.dumps(command) + "\n")
    if "--data" in command:
        write_data(Path("data"))
    if "--backbone" in command:
        write_backbone(Path("backbone"), for_liars=name == "liars")

    assert main([*command, "--output_dir", "finished"]) == 0
    shutil.rmtree("finished/checkpoints", ignore_errors=True)
    with ctrl_c_in_the_third_step():
        main([*command, "--output_dir", "stopped"])
    (checkpoint,) = Path("stopped/checkpoints").iterdir()

    input_ids = torch.arange(16).view(1, 4, 4) % 4 if name == "grid" else torch.arange(1, 13)[None]
    expected = {"finished": logits(name, "finished", input_ids), "stopped": logits(name, str(checkpoint), input_ids)}
    save_file({"input_ids": input_ids, **expected}, "expected.safetensors")

    here = str(Path.cwd())
    for file in Path().rglob("*"):
        if file.suffix in (".json", ".yaml", ".md"):
            file.write_text(file.read_text().replace(here, PLACEHOLDER))
        assert file.is_dir() or here.encode() not in file.read_bytes(), file
    shutil.make_archive(str(archive), "xztar", owner="root", group="root")


if __name__ == "__main__":
    muon.has_fast_bfloat16 = lambda _: False  # so that the weights do not depend on the CPU
    kept = Path(__file__).absolute().parent / "c2a046e"
    kept.mkdir(exist_ok=True)
    for name in sys.argv[1:] or COMMANDS:
        without_plot = mock.patch("attractor_training.train.plot_run")  # it would be larger than all the rest
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), without_plot:
            store(name, kept / name)
