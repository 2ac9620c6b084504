import json
import signal
import time

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState

from distributed_checks import loop_gradients, unequal_batch
from helpers import (
    ROOT,
    SMALL_RUN,
    finish,
    flags,
    free_port,
    gradients,
    metrics,
    python,
    random_model,
    relative_error,
    start_processes,
)


@pytest.mark.parametrize("micro_batch", [8, 2, 3])
def test_accumulating_unequal_label_counts_gives_the_whole_batchs_gradient(micro_batch):
    AcceleratorState._reset_state()
    model, (ids, labels) = random_model().double().train(), unequal_batch()
    expected = gradients(model, ids, shift_labels=labels)
    assert relative_error(loop_gradients(Accelerator(cpu=True), model, ids, labels, micro_batch), expected) < 1e-6


def test_two_processes_give_the_whole_gradient_under_ddp_and_under_fully_shard():
    assert "all agree" in finish(start_processes(2, ROOT / "tests/distributed_checks.py"))


def wait_for_step(folder, step, processes):
    deadline, log = time.monotonic() + 200, folder / "metrics.jsonl"
    while not (log.exists() and log.read_text().count("\n") >= step):
        assert time.monotonic() < deadline and processes[0].poll() is None, finish(processes)
        time.sleep(0.005)


@pytest.mark.parametrize("count", [1, 2])
def test_a_run_killed_twice_ends_with_the_weights_of_an_unbroken_one(corpus_file, tmp_path, count):
    run = SMALL_RUN | {"max_steps": 80, "save_steps": 7, "per_device_train_batch_size": 1, "shuffle_tokens": 1000}
    command = ["-m", "attractor_training", "tiny", "--data", corpus_file, *flags(run), "--output_dir"]
    if count == 1:
        python(*command, tmp_path / "unbroken")
    else:
        launcher = ["-m", "accelerate.commands.launch", "--multi_gpu", "--num_processes", 2]
        launcher += ["--main_process_ip", "127.0.0.1", "--main_process_port", free_port()]
        python(
            *launcher, *command, tmp_path / "unbroken", env={"ACCELERATE_USE_CPU": "true", "GLOO_SOCKET_IFNAME": "lo"}
        )

    for step in (17, 35):  # between checkpoints, and as one is written
        processes = start_processes(count, *command, tmp_path / "run")
        wait_for_step(tmp_path / "run", step, processes)
        for process in processes:
            process.kill()
        for process in processes:
            process.communicate()
        assert not (tmp_path / "run/results.json").exists()
    finish(start_processes(count, *command, tmp_path / "run"))

    assert (tmp_path / "run/model.safetensors").read_bytes() == (tmp_path / "unbroken/model.safetensors").read_bytes()
    assert [row["step"] for row in metrics(tmp_path / "run")] == list(range(1, 81))
    for folder, starts in (("unbroken", 1), ("run", 3)):
        recorded = json.loads((tmp_path / folder / "run.json").read_text())["starts"]
        assert [start["processes"] for start in recorded] == [count] * starts
    assert recorded[2]["step"] >= 28  # the last checkpoint that is whole before step 35


def test_a_signal_to_one_process_stops_both_and_one_process_can_go_on(attractor, corpus_file, tmp_path):
    arguments = ["tiny", "--data", corpus_file, *flags(SMALL_RUN | {"max_steps": 80, "save_steps": 0}), "--output_dir"]
    processes = start_processes(2, "-m", "attractor_training", *arguments, tmp_path / "run")
    wait_for_step(tmp_path / "run", 3, processes)
    processes[1].send_signal(signal.SIGTERM)
    finish(processes, status=143)
    assert attractor("train", *arguments, tmp_path / "run").status == 0
    assert attractor("train", *arguments, tmp_path / "alone").status == 0

    # The same rows come in the same steps, however many processes share them.
    def bytes_a_token(folder):
        return torch.tensor([row["loss"] / row["bits_per_byte"] for row in metrics(tmp_path / folder)])

    torch.testing.assert_close(bytes_a_token("run"), bytes_a_token("alone"))
    assert metrics(tmp_path / "run")[0]["grad_norm"] == pytest.approx(
        metrics(tmp_path / "alone")[0]["grad_norm"], rel=1e-5
    )
