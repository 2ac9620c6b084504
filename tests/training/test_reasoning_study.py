"""`attractor study reasoning`, on tiny models and short sequences."""

import json
from unittest.mock import patch

import pytest

from attractor_training.studies import reasoning, runner
from attractor_training.studies.tuning import WindowAndRate, WindowThenRate
from helpers import flags


def test_the_study_tunes_every_system_alike_and_gives_each_our_flops(attractor, tmp_path, monkeypatch):
    small = {"TUNING_LENGTHS": (4,), "TEST_LENGTHS": (4, 6), "CAPS": (0, 2), "LENGTH_FOR_CAPS": 6, "_TEST_SEQUENCES": 9}
    for name, value in small.items():
        monkeypatch.setattr(reasoning, name, value)
    command = ["study", "reasoning", "--size", "cups", "--seeds", 1, "--output_dir", tmp_path]
    result = attractor(*command, *flags({"max_steps": 2, "hidden_size": 16, "batch_tokens": 40, "eval_sequences": 9}))
    assert result.out == (tmp_path / "reasoning-cups.md").read_text()
    assert (tmp_path / "reasoning-cups.png").stat().st_size > 5000
    rows = json.loads((tmp_path / "reasoning-cups.json").read_text())["tasks"]["cups"]
    runs = {label: row["runs"]["1"] for label, row in rows.items()}
    assert len(rows) == 7 and runs["Transformer"]["parameters"] == pytest.approx(
        runs["Attractor"]["parameters"], rel=0.01
    )
    for label, row in rows.items():
        assert len(row["tuning"]) == 3 and row["tuning"][row["setting"]] == max(row["tuning"].values())
        assert runs[label]["flops"] >= runs["Attractor"]["flops"]
        assert f"| {label} | {100 * runs[label]['by_length']['4']['accuracy']:.1f} |" in result.out
    assert "cannot be set for a whole study" in attractor(*command, "--learning_rate", 1).err


def test_the_lower_rate_is_tried_with_the_better_attention():
    accuracies = {WindowAndRate(None, 0.01): {"accuracy": 0.5}, WindowAndRate(None, 0.004): {"accuracy": 0.7}}
    choice = WindowThenRate(window=4).choose(accuracies.get, {})  # The run with the window diverges.
    assert choice.setting == WindowAndRate(None, 0.004)
    assert choice.record["tuning"] == {
        "window 4, rate 0.01": 0,
        "full attention, rate 0.01": 0.5,
        "full attention, rate 0.004": 0.7,
    }


def test_the_study_stops_if_the_attractor_leaves_no_flops_to_match(attractor, tmp_path):
    with patch.object(runner, "train", side_effect=FloatingPointError("not finite")) as train:
        result = attractor("study", "reasoning", "--size", "cups", "--seeds", 5, "--output_dir", tmp_path)
    assert result.status == 1 and "Attractor diverged with seed 5" in result.err
    assert {call.args[1].relative_to(tmp_path).as_posix() for call in train.call_args_list} == {
        "cups,window=4,rate=0.01/seed-5",
        "cups,window=None,rate=0.01/seed-5",
        "cups,window=4,rate=0.004/seed-5",
    }
