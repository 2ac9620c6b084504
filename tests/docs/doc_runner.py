"""Does what the reader of one page does, at a small size. It needs a process of its own, in an empty folder."""

import dataclasses
import io
import multiprocessing
import os
import re
import runpy
import shutil
import socket
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from doc_checks import check_other_command, check_python, launched_command, parse_attractor, reason_not_to_run
from doc_pages import examples_in, pages
from doc_stand_ins import FILES, variables

from attractor_cli.main import main
from forks import free_port
from helpers import ROOT

# These replace the fields that a recipe has, after it has been loaded and checked as the docs wrote it.
SMALL_RECIPE = {
    "max_steps": 2,
    "num_train_epochs": None,
    "conversation_epochs": None,
    "train_flops": None,
    "mixed_precision": "no",
    "eval_documents": 2,
    "eval_sequences": 2,
    "eval_lengths": None,
    "train_puzzles": 4,
    "eval_puzzles": 1,
    "batch_puzzles": 2,
}
# An untrained steps model writes a long step at every other token, which takes minutes to solve for.
SMALL_WORKED_RECIPE = {"max_steps": 12, "warmup_steps": 0, "max_length": 3, "batch_tokens": 200}
MOST_BATCH_TOKENS = 1024
# These are added to a command that takes them.
SMALL_FLAGS = {"limit": 2, "max_new_tokens": 4}
SHELL_OPERATORS = {"|", "||", "&", "&&", ";", "<", ">", ">>"}


def shrink_training():
    """Makes every run in this process short, whether a command or Python starts it."""
    module = import_module("attractor_training.train")
    train = module.train

    def short_train(recipe, *args, **kwargs):
        fields = {name: value for name, value in SMALL_RECIPE.items() if hasattr(recipe, name)}
        if hasattr(recipe, "batch_tokens"):
            fields["batch_tokens"] = min(recipe.batch_tokens, MOST_BATCH_TOKENS)
        if recipe.task == "worked_examples":
            fields |= SMALL_WORKED_RECIPE
        return train(dataclasses.replace(recipe, **fields), *args, **kwargs)

    module.train = short_train
    module.plot_run = lambda *_: None  # drawing takes longer than these runs


def start_process(function, *args):
    process = multiprocessing.get_context("fork").Process(target=function, args=args)
    process.start()
    return process


def run_process(function, *args):
    """Each command has a process of its own, as in a shell, so that none depends on what another has imported."""
    process = start_process(function, *args)
    process.join()
    assert process.exitcode == 0, f"The command ended with status {process.exitcode}."


def run_attractor(arguments):
    parsed = parse_attractor(arguments)
    small = [f"--{name}={value}" for name, value in SMALL_FLAGS.items() if hasattr(parsed, name)]
    sys.stdin = io.StringIO("Where is the dill?\n")
    sys.exit(main([*arguments, *small]))


def run_script(arguments):
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")


def output_dir(example):
    found = re.search(r"--output_dir[ =](\S+)", example.text)
    return found and os.path.normpath(found[1])


class Reader:
    """Follows examples in order. Python blocks share their variables, and everything shares the current folder."""

    def __init__(self):
        self.variables = {"__name__": "__main__", **variables()}
        self.port = free_port()
        self.server = None
        self.training_commands = training_commands()

    def follow(self, example):
        print(f"\n{example.place}\n{example.text}", file=sys.stderr, flush=True)
        if reason_not_to_run(example):
            self.check(example)
            return
        self.provide_inputs(example)
        if example.is_python:
            source = re.sub(r"(127\.0\.0\.1|localhost):\d+", f"127.0.0.1:{self.port}", example.text)
            exec(compile(source, example.place, "exec"), self.variables)
        else:
            self.run_command(example.words)

    def run_command(self, words):
        if SHELL_OPERATORS & set(words):
            raise ValueError("Write one command on a line, or put `<!-- not run: REASON -->` above the block.")
        if words[:2] == ["attractor", "serve"]:
            self.serve(words[1:])
        elif words[0] == "attractor":
            run_process(run_attractor, words[1:])
        elif words[0] == "python" and words[1].endswith(".py"):
            run_process(run_script, words[1:])
        else:
            raise ValueError(f"No test runs `{words[0]}`. Put `<!-- not run: REASON -->` above the block.")

    def check(self, example):
        """Checks what it can of an example that does not run."""
        if example.is_python:
            check_python(example.text)
            return
        words = example.words
        if words[:2] == ["accelerate", "launch"]:
            words = launched_command(words)
        if words[0] != "attractor":
            run_process(check_other_command, words)
        elif words[1] in ("train", "study") and not example.reason_not_run:
            self.provide_inputs(example)
            arguments = [word for word in words[1:] if word != "--measure"]  # that flag takes real steps
            run_process(parse_attractor, words[1:])
            run_process(run_attractor, [*arguments, "--dry_run"])
        else:
            run_process(parse_attractor, words[1:])

    def provide_inputs(self, example):
        """Makes the files and runs that an example names, unless the page has made them already."""
        for word in example.words:
            path = os.path.normpath(word)
            if os.path.exists(path) or path == output_dir(example):
                continue
            for name, write in FILES.items():
                if Path(path).is_relative_to(name) and not Path(name).exists():
                    Path(name).parent.mkdir(exist_ok=True)
                    write(Path(name))
            if path in self.training_commands and not is_written_by(example, word):
                self.follow(self.training_commands[path])

    def serve(self, arguments):
        self.stop_server()
        self.server = start_process(run_attractor, [*arguments, "--host", "127.0.0.1", "--port", str(self.port)])
        while self.server.is_alive():
            with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", self.port)):
                return
            time.sleep(0.05)
        raise AssertionError("The server did not start.")

    def stop_server(self):
        if self.server:
            self.server.kill()
            self.server.join()


def is_written_by(example, word):
    """Tells whether `word` is where an example saves a model, in the ways that need no `--output_dir`."""
    if example.is_python:
        return bool(re.search(rf'\b(train|save_pretrained|convert)\(.*"{re.escape(word)}"\)', example.text))
    return example.text.startswith(("attractor convert", "python examples/")) and word == example.words[-1]


def training_commands():
    """Returns, for each folder, the first command of the docs that trains a model into it."""
    commands = {}
    for page in pages(ROOT):
        for example in examples_in(page):
            if example.text.startswith("attractor train") and not reason_not_to_run(example):
                commands.setdefault(output_dir(example), example)
    return commands


def follow_page(page):
    shutil.copytree(ROOT / "examples", "examples")
    shrink_training()
    reader = Reader()
    try:
        for example in examples_in(Path(page)):
            reader.follow(example)
    finally:
        reader.stop_server()
