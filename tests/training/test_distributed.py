import json
import os
import signal

import psutil
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState

from distributed_checks import loop_gradients, unequal_batch
from forks import ON_LOOPBACK, Forked, finish, free_port, start_processes
from helpers import ROOT, SMALL_RUN, flags, gradients, metrics, random_model, relative_error, wait_for_step


@pytest.mark.parametrize("micro_batch", [8, 2, 3])
def test_accumulating_unequal_label_counts_gives_the_whole_batchs_gradient(micro_batch):
    AcceleratorState._reset_state()
    model, (ids, labels) = random_model().double().train(), unequal_batch()
    expected = gradients(model, ids, shift_labels=labels)
    assert relative_error(loop_gradients(Accelerator(cpu=True), model, ids, labels, micro_batch), expected) < 1e-6


def test_two_processes_give_the_whole_gradient_under_ddp_and_under_fully_shard():
    assert "all agree" in finish(start_processes(2, ROOT / "tests/distributed_checks.py"))


@pytest.mark.parametrize(("count", "fsdp"), [(1, False), (2, False), (2, True)])
@pytest.mark.slow
def test_a_run_killed_twice_ends_with_the_weights_of_an_unbroken_one(corpus_file, tmp_path, count, fsdp):
    run = SMALL_RUN | {"max_steps": 16, "save_steps": 3, "per_device_train_batch_size": 1, "shuffle_tokens": 1000}
    run |= {"fsdp": fsdp, "solver_max_iter": 2, "train_solver_max_iter": 2}
    command = ["-m", "attractor_training", "tiny", "--data", corpus_file, *flags(run), "--output_dir"]
    finish(start_processes(count, *command, tmp_path / "unbroken"))

    for step in (4, 9):  # between checkpoints, and as one is written
        processes = start_processes(count, *command, tmp_path / "run")
        wait_for_step(tmp_path / "run", step, processes)
        for process in processes:
            process.kill()
        for process in processes:
            process.communicate()
        assert not (tmp_path / "run/results.json").exists()
    finish(start_processes(count, *command, tmp_path / "run"))

    assert (tmp_path / "run/model.safetensors").read_bytes() == (tmp_path / "unbroken/model.safetensors").read_bytes()
    assert [row["step"] for row in metrics(tmp_path / "run")] == list(range(1, 17))
    for folder, starts in (("unbroken", 1), ("run", 3)):
        recorded = json.loads((tmp_path / folder / "run.json").read_text())["starts"]
        assert [start["processes"] for start in recorded] == [count] * starts
    assert recorded[2]["step"] >= 6  # the last checkpoint that is whole before step 9


def test_a_signal_to_one_process_stops_both_and_one_process_can_go_on(attractor, corpus_file, tmp_path):
    arguments = ["tiny", "--data", corpus_file, *flags(SMALL_RUN | {"max_steps": 24, "save_steps": 0}), "--output_dir"]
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


@pytest.mark.slow
def test_two_launchers_train_as_two_nodes_and_resume_after_one_is_killed(corpus_file, tmp_path):
    run = SMALL_RUN | {"max_steps": 14, "save_steps": 3, "fsdp": True, "solver_max_iter": 2, "train_solver_max_iter": 2}
    command = ["-m", "attractor_training", "tiny", "--data", corpus_file, *flags(run), "--output_dir"]

    # As its own child, each launcher forks this script. A new interpreter would take longer than the training.
    (tmp_path / "train.py").write_text("import runpy\nrunpy.run_module('attractor_training', run_name='__main__')")
    env = os.environ | ON_LOOPBACK | {"PET_RUN_PATH": "1", "PET_START_METHOD": "fork"}

    def nodes():
        launcher = ["-m", "accelerate.commands.launch", "--multi_gpu", "--num_machines", 2, "--num_processes", 2]
        launcher += ["--main_process_ip", "127.0.0.1", "--main_process_port", free_port(), "--machine_rank"]
        script = [tmp_path / "train.py", *command[2:], tmp_path / "run"]
        return [Forked([*launcher, rank, *script], env) for rank in (0, 1)]

    first, second = nodes()
    wait_for_step(tmp_path / "run", 5, [first])
    for process in [*psutil.Process(second.pid).children(recursive=True), second]:
        process.kill()
    first.communicate(timeout=120)
    assert first.returncode != 0 and not (tmp_path / "run/results.json").exists()
    finish(nodes())
    finish(start_processes(2, *command, tmp_path / "unbroken"))
    assert (tmp_path / "run/model.safetensors").read_bytes() == (tmp_path / "unbroken/model.safetensors").read_bytes()
    starts = json.loads((tmp_path / "run/run.json").read_text())["starts"]
    assert [start["processes"] for start in starts] == [2, 2] and starts[1]["step"] >= 3


def test_machines_that_do_not_share_the_folder_are_refused(corpus_file, tmp_path):
    (tmp_path / "elsewhere.py").write_text(
        "import os, sys\nfrom attractor_cli.main import main\n"
        "sys.exit(main([*sys.argv[1:-1], sys.argv[-1] + os.environ['RANK']]))"
    )
    arguments = ["train", "tiny", "--data", corpus_file, *flags(SMALL_RUN), "--output_dir", tmp_path / "run"]
    processes = start_processes(2, tmp_path / "elsewhere.py", *arguments)
    finish(processes, status=1)
    assert "a disk that they share" in processes[0].communicate()[1] and not list(tmp_path.glob("run*"))
