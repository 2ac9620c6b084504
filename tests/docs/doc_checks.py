"""What is checked of an example that cannot run in a test, and why it cannot."""

import argparse
import ast
import re
import runpy
import sys
import tomllib
from pathlib import Path
from unittest import mock

from attractor_cli.main import build_parser
from attractor_training import load_recipe
from attractor_training.command import parse_field_flags
from attractor_training.recipes.shipped import SHIPPED_RECIPES
from helpers import ROOT

# A pattern for the start of a command, and why such a command does not run.
REASONS_NOT_TO_RUN = {
    r"pip install ": "It changes the environment.",
    r"make ": "It builds an environment.",
    r"accelerate launch ": "It is for several GPUs.",
    r"lm_eval |python -c .*lm_eval": "Its tasks are downloads.",
    r"vllm ": "It needs vLLM.",
    r"python benchmarks/": "It times full-size models.",
    r"attractor study ": "It trains many models, for hours.",
    r"attractor train \S*\d[mb] (?!.*--init_from)": "It trains a model of the paper's size.",
    r"attractor (generate|chat|serve|convert|eval \w+|show \w+) liars\b": "This model needs its real backbone.",
    r"attractor .* sapientinc/sudoku-extreme": "It reads a large data set from the Hub.",
}


def reason_not_to_run(example):
    known = (reason for pattern, reason in REASONS_NOT_TO_RUN.items() if re.match(pattern, example.text))
    return example.reason_not_run or next(known, None)


def parse_attractor(arguments):
    """Parses the arguments of `attractor`, with the flags that only a recipe can judge. Returns the namespace."""
    parser = build_parser()
    parsed, unparsed = parser.parse_known_args(arguments)
    if parsed.command == "study":  # it passes the rest on to every run
        parse_attractor(["train", "tiny", *unparsed])
    elif parsed.command != "train":
        parser.parse_args(arguments)
    elif not parsed.recipe.endswith(".yaml"):
        assert parsed.recipe in SHIPPED_RECIPES, f"No recipe is called {parsed.recipe}."
        if unparsed:
            load_recipe(parsed.recipe, **parse_field_flags(unparsed))
    return parsed


def parse_with_own_parser(start_program, argv):
    """Starts a program, and ends it as soon as it has parsed `argv`."""
    parse_args = argparse.ArgumentParser.parse_args

    def parse_and_exit(*args, **kwargs):
        parse_args(*args, **kwargs)
        sys.exit(0)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", parse_and_exit), mock.patch("sys.argv", argv):
        start_program()


def launched_command(words):
    """Parses `accelerate launch ...`, and returns the command of `attractor` that does the same in one process."""
    from accelerate.commands.launch import launch_command_parser

    launch = launch_command_parser().parse_args(words[2:])
    assert launch.config_file is None or (ROOT / launch.config_file).is_file(), f"{launch.config_file} is missing."
    start = {"attractor_training": ["attractor", "train"], "attractor_cli": ["attractor"]}[launch.training_script]
    return [*start, *launch.training_script_args]


def check_other_command(words):
    """Checks a command of another program than `attractor` as far as that is possible without running it."""
    if words[:2] == ["pip", "install"]:
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        for names in re.findall(r"\[(.*?)\]", " ".join(words)):
            assert set(names.split(",")) <= set(extras), f"pyproject.toml has no extra {names}."
    elif words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text(), f"The Makefile has no target {words[1]}."
    elif words[0] == "lm_eval" or (words[:2] == ["python", "-c"] and "lm_eval" in words[2]):
        arguments = words[1:] if words[0] == "lm_eval" else words[3:]
        parse_with_own_parser(lambda: runpy.run_module("lm_eval", run_name="__main__"), ["lm_eval", *arguments])
    elif words[0] == "python" and words[1].startswith("benchmarks/"):
        sys.path.insert(0, str(ROOT / "benchmarks"))
        parse_with_own_parser(lambda: runpy.run_path(str(ROOT / words[1]), run_name="__main__"), words[1:])
    elif words[0] == "python" and words[1].endswith(".py"):
        check_python(Path(words[1]).read_text())


def check_python(source):
    """Checks that Python is well formed, and that all it imports is there."""
    imports = [node for node in ast.parse(source).body if isinstance(node, ast.Import | ast.ImportFrom)]
    exec(compile(ast.Module(imports, type_ignores=[]), "<imports>", "exec"), {})
