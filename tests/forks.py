"""Python processes forked from a server that has done the imports, which are most of a short run's time."""

import gc
import logging
import multiprocessing
import os
import runpy
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path

import pytest


class _Server:
    """A copy of this process as it is now, so that no test's state reaches the processes that it forks."""

    def __init__(self):
        self._pipe, requests = multiprocessing.Pipe()
        gc.freeze()  # a collection would touch, and so copy, every page
        if os.fork() == 0:
            self._pipe.close()
            try:
                self._serve(requests)
            finally:
                os._exit(0)
        requests.close()

    @staticmethod
    def _serve(requests):
        """Starts a process and answers with its number, or takes a number and answers with the exit code."""
        processes = {}
        while True:
            if isinstance(request := requests.recv(), int):
                requests.send(processes[request].exitcode)
                continue
            process = multiprocessing.get_context("fork").Process(target=_run, args=request)
            process.start()
            processes[process.pid] = process
            requests.send(process.pid)

    def ask(self, request):
        self._pipe.send(request)
        return self._pipe.recv()


_SERVERS = {}


def start_server(with_our_packages):
    assert with_our_packages == ("modeling_attractor" in sys.modules)
    _SERVERS[with_our_packages] = _Server()


def _run(arguments, environment, cwd, folder):
    import datasets
    from huggingface_hub import constants
    from transformers import dynamic_module_utils

    from fake_hub import redirect

    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    # The libraries have read their settings already.
    constants.HF_HUB_OFFLINE = "HF_HUB_OFFLINE" in environment
    dynamic_module_utils.HF_MODULES_CACHE = str(Path(folder, "modules"))
    # The parent's path comes along, and its own folder of remote code would hide this one.
    sys.path.insert(0, dynamic_module_utils.HF_MODULES_CACHE)
    Path(folder, "modules").mkdir()
    datasets.config.HF_DATASETS_CACHE = Path(environment["HF_DATASETS_CACHE"])
    datasets.config.USE_PARQUET_EXPORT = False
    if "FAKE_HUB" in environment:
        redirect(pytest.MonkeyPatch(), environment)
    if "attractor_training.train" in sys.modules:  # As in the tests' own process, a finished run draws no plot.
        sys.modules["attractor_training.train"].plot_run = lambda *_: None
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), descriptor)
    # Away from pytest's capture.
    sys.stdout, sys.stderr = (os.fdopen(descriptor, "w", buffering=1, closefd=False) for descriptor in (1, 2))
    logging.root.handlers.clear()
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__")
    elif arguments[0] == "-c":
        sys.argv = ["-c", *arguments[2:]]
        exec(arguments[1], {"__name__": "__main__"})
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")


class Forked:
    """`python *arguments`, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, env, cwd=None, with_our_packages=True):
        self._server, self._folder = _SERVERS[with_our_packages], tempfile.TemporaryDirectory()
        self.pid = self._server.ask((list(map(str, arguments)), dict(env), cwd or Path.cwd(), self._folder.name))

    @property
    def returncode(self):
        return self._server.ask(self.pid)

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout=300):
        deadline = time.monotonic() + timeout
        while self.returncode is None:
            assert time.monotonic() < deadline, Path(self._folder.name, "err").read_text()[-3000:]
            time.sleep(0.03)
        return [Path(self._folder.name, name).read_text() for name in ("out", "err")]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


ON_LOOPBACK = {"ACCELERATE_USE_CPU": "true", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def start_processes(count, *arguments):
    """Starts a gloo group on loopback, as a launcher would."""
    if count == 1:
        return [Forked(arguments, dict(os.environ))]
    group = {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count), "MASTER_ADDR": "127.0.0.1"}
    group |= {"MASTER_PORT": str(free_port()), **ON_LOOPBACK}
    return [
        Forked(arguments, os.environ | group | {"RANK": str(rank), "LOCAL_RANK": str(rank)}) for rank in range(count)
    ]


def python(*arguments, env=None, cwd=None):
    """Runs a process that has imported none of our packages to its successful end, and returns its output."""
    return finish([Forked(arguments, os.environ | (env or {}), cwd, with_our_packages=False)])


def finish(processes, status=0):
    """Returns the first one's standard output. A deadlock fails the test."""
    try:
        outputs = [process.communicate() for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == status, errors[-6000:]
    return outputs[0][0]
