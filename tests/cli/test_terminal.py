"""What a command writes is text: at a terminal, in a pipe, and in an ASCII locale."""

import io
import json
import os
import pty
import subprocess
import sys
import termios
from contextlib import suppress

import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from attractor_data import open_corpus
from attractor_data.errors import run_command
from attractor_eval import progress
from backbones import tiny_backbone
from conversations import write_rows

CLEAR, CLEAR_SHOWN = "\x1b[2J", "\\x1b[2J"
WORD = f"Café{CLEAR}"
ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


class Terminal(io.StringIO):
    def isatty(self):
        return True


def environment(**variables):
    """Without the switches for progress bars that the tests themselves run with."""
    return {
        name: value for name, value in os.environ.items() if "DISABLE_PROGRESS" not in name and "TQDM" not in name
    } | variables


def run_piped(*arguments, given=b"", **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, input=given, capture_output=True, env=environment(**variables), timeout=600)


@pytest.fixture
def parrot(tmp_path):
    """A model that says only WORD, since its logits are all equal and that is its first token."""
    backend = Tokenizer(models.WordLevel({WORD: 0, "Café": 1, "?": 2, "<eos>": 3}, unk_token="?"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<eos>").save_pretrained(tmp_path / "parrot")
    model = tiny_backbone("llama", vocab_size=4, eos_token_id=3, bos_token_id=None, pad_token_id=None)
    torch.nn.init.zeros_(model.lm_head.weight)
    model.save_pretrained(tmp_path / "parrot")
    return [tmp_path / "parrot", "--temperature", 0, "--max_new_tokens", 1]


def test_generated_text_is_escaped_at_a_terminal_and_exact_in_a_pipe(attractor, parrot, monkeypatch):
    assert attractor("generate", *parrot, "Café").out == f"Café {WORD}\n"
    terminal = Terminal()
    monkeypatch.setattr(sys, "stdout", terminal)
    attractor("generate", *parrot, "Café")
    assert terminal.getvalue() == f"Café Café{CLEAR_SHOWN}\n"


def test_shading_keeps_its_own_colours_and_no_other_sequence(attractor, trained_folder, monkeypatch):
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.delenv("NO_COLOR", raising=False)
    for command in (["show", "tokens"], ["generate", "--shade", "--max_new_tokens", 2]):
        terminal = Terminal()
        monkeypatch.setattr(sys, "stdout", terminal)
        assert attractor(*command, trained_folder, f"The {CLEAR} for").status == 0
        assert "\x1b[38;" in terminal.getvalue() and CLEAR not in terminal.getvalue()


def test_a_files_name_is_escaped_in_results_logs_and_errors_and_exact_in_json(attractor, tmp_path):
    path = write_rows(tmp_path / f"{CLEAR}\r\x9b.jsonl", [{"text": "a"}])
    results = [attractor("data", path), attractor("data", f"{path}.gone"), attractor("data", path, path)]
    for said in (results[0].out, *(result.err for result in results)):
        assert f"{CLEAR_SHOWN}\\r\\x9b" in said and not set(said) & set("\x1b\r\x9b")
    assert json.loads(attractor("data", path, "--json").out)["files"] == [str(path)]


def test_the_known_words_in_an_error_are_escaped(attractor, tmp_path, monkeypatch):
    rows = [{"input": f"{WORD} {number}", "label": "yes" if number % 2 else "no"} for number in range(16)]
    data = write_rows(tmp_path / "rows.jsonl", rows)
    trained = attractor("train", "sequences", "--data", data, "--max_steps", 1, "--output_dir", tmp_path / "run")
    assert trained.status == 0 and "\r" not in trained.err and "%|" not in trained.err
    monkeypatch.setattr(sys, "stdin", io.StringIO("unheard"))
    said = attractor("chat", tmp_path / "run").err
    assert f"Café{CLEAR_SHOWN}" in said and "\x1b" not in said


def test_a_terminal_gets_bars_but_no_sequence_from_a_bars_text_or_a_traceback():
    script = """
import logging, sys
from tqdm import tqdm
from attractor_data.errors import run_command

def command():
    list(tqdm(range(2), desc=sys.argv[1]))
    logging.getLogger("attractor_data").warning("\\r%s", sys.argv[1])
    raise KeyError(print(sys.argv[1])) from LookupError(sys.argv[1])

run_command(command)
"""
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(
        [sys.executable, "-c", script, CLEAR], stdout=terminal, stderr=terminal, env=environment(), timeout=60
    )
    os.close(terminal)
    shown = ""
    with suppress(OSError):  # Linux ends a terminal's output with an error
        while chunk := os.read(reader, 2**16):
            shown += chunk.decode()
    os.close(reader)
    assert CLEAR not in shown
    for expected in (f"\r{CLEAR_SHOWN}: 100%|", f"\\r{CLEAR_SHOWN}", f"LookupError: {CLEAR_SHOWN}"):
        assert expected in shown


def test_an_ascii_locale_reads_utf8_and_escapes_what_it_cannot_show_and_a_pipe_gets_no_bar(parrot, tmp_path):
    """One fresh process runs them all, because the locale and the libraries' switches are read once."""
    script = """
import sys
from attractor_cli.main import main
word, data, *parrot = sys.argv[1:]
print([main(each) for each in (["data", data], ["generate", *parrot, word], ["chat", *parrot])])
"""
    data = tmp_path / "Café.txt"
    data.write_text("Un café", encoding="utf-8")
    list(open_corpus(str(data)))  # Its name is now in the cache's records, which the next file's reader looks through.
    data = data.with_name("Café.md")
    data.write_text("Un café", encoding="utf-8")
    variables = ASCII_LOCALE
    done = run_piped("-c", script, "Café", data, *parrot, given="Café\n".encode() + b"Caf\xe9\n", **variables)
    out, err = done.stdout.decode("ascii"), done.stderr.decode("ascii")
    assert "Caf\\xe9.md" in out and "Un caf\\xe9" in out, err
    assert out.splitlines()[-3:] == [f"Caf\\xe9 Caf\\xe9{CLEAR}", f"Caf\\xe9{CLEAR_SHOWN}", "[0, 0, 1]"]
    assert "Convert it to UTF-8" in err and "Traceback" not in err
    assert "%|" not in err and "\\r" not in err


def test_a_folder_that_the_locale_cannot_spell_is_refused_before_training(attractor, tmp_path):
    folder = tmp_path / "Café".encode().decode("ascii", "surrogateescape")
    result = attractor("train", "demo", "--max_steps", 1, "--output_dir", folder)
    assert result.status == 1 and "Café, because your locale" in result.err and not folder.exists()


def test_a_log_gets_whole_lines_of_progress_and_a_terminal_a_bar(capsys, monkeypatch):
    def command():
        with progress.progress_bar(total=2, desc="training", mininterval=1) as bar:
            bar.set_postfix(loss=3, refresh=False)
            bar.update(2)

    run_command(command)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    run_command(command)
    lines = capsys.readouterr().err.split("\n")
    assert lines[-2].startswith("training: 2 of 2 after") and lines[-2].endswith("loss=3")
    assert all(line.startswith("training: ") for line in lines[:-1])
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    run_command(command)
    assert "\rtraining: 100%|" in terminal.getvalue()
