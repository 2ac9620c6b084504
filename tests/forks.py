"""Python processes forked from a server that has imported the libraries, which is most of a short run's time."""

import gc
import multiprocessing
import os
import runpy
import socket
import sys
import tempfile
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

import pytest

_CLEAN_ENVIRONMENT = dict(os.environ)
_CONTEXT = multiprocessing.get_context("forkserver")
# None of our packages, so that a process can do without them.
_LIBRARIES = "pytest datasets accelerate torch._dynamo torch.distributed.checkpoint torch.distributed.fsdp"
_LIBRARIES += " transformers.modeling_layers transformers.modeling_utils transformers.pipelines"
_CONTEXT.set_forkserver_preload(_LIBRARIES.split())


def _run(arguments, environment, cwd, folder):
    gc.freeze()  # a collection would touch, and so copy, every page of the server's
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
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), descriptor)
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

    def __init__(self, arguments, env, cwd=None):
        with mock.patch.dict(os.environ, _CLEAN_ENVIRONMENT, clear=True):
            forkserver.ensure_running()
        self._folder = tempfile.TemporaryDirectory()
        self._process = _CONTEXT.Process(
            target=_run, args=(list(map(str, arguments)), env, cwd or Path.cwd(), self._folder.name)
        )
        self._process.start()
        self.kill, self.pid = self._process.kill, self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def communicate(self, timeout=None):
        self._process.join(timeout)
        assert self.returncode is not None, Path(self._folder.name, "err").read_text()[-3000:]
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
    """Runs a process to its successful end, and returns its standard output."""
    return finish([Forked(arguments, os.environ | (env or {}), cwd)])


def finish(processes, status=0):
    """Returns the first one's standard output. A deadlock fails the test."""
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == status, errors[-6000:]
    return outputs[0][0]
