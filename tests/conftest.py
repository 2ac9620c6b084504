import gc
import os
from importlib import import_module

import pytest

from forks import start_server

# Before any library reads them. The tests talk to their own servers, and download gpt2.
os.environ["HF_UPDATE_DOWNLOAD_COUNTS"] = "0"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["HF_HUB_DISABLE_XET"] = "1"
os.environ["HF_HUB_DISABLE_PROGRESS_BARS"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"

LIBRARIES = "datasets accelerate evaluate peft torch._dynamo torch.distributed.checkpoint torch.distributed.fsdp"
LIBRARIES += " transformers.modeling_layers transformers.pipelines"


def runs_tests(config):
    """xdist's controller does not, and its workers would wait while it imported the libraries."""
    return not config.getoption("numprocesses", None)


def pytest_configure(config):
    if runs_tests(config):
        gc.set_threshold(50_000)  # imports and tracing make millions of objects that stay
        for name in LIBRARIES.split():
            import_module(name)
        # The first model that a process loads compiles the patterns of all architectures.
        import_module("transformers.conversion_mapping").get_checkpoint_conversion_mapping("attractor")
        start_server(with_our_packages=False)
        config.pluginmanager.import_plugin("shared_fixtures")


def pytest_collection_modifyitems(items):
    """The long tests first, so that both workers end together."""
    items.sort(key=lambda item: item.path.parent.name != "training")


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    if runs_tests(session.config):
        start_server(with_our_packages=True)
