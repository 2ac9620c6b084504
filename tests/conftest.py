import os

# Before any library reads them. The tests talk to their own servers, and download gpt2.
os.environ["HF_UPDATE_DOWNLOAD_COUNTS"] = "0"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["HF_HUB_DISABLE_XET"] = "1"
os.environ["HF_HUB_DISABLE_PROGRESS_BARS"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_configure(config):
    # xdist's controller runs no test, and its workers would wait while it imported the libraries.
    if not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("shared_fixtures")
