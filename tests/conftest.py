import gc
import multiprocessing
import os
import sys

import pytest
import torch

from fmgd_torch.cli import main
from support.real_data import real_data_folder

# Collecting doctests imports every module, and importing this one would add a simulated device to
# the whole process.
collect_ignore = ["devices/simulated.py"]

# Tests run in parallel, so each gets one thread. Their subprocesses inherit the variable.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# Many tests define a dataset inside a function, which only a forked worker can use, and Python 3.14
# does not fork by default. Tests of other start methods ask for them by name.
if sys.platform == "linux" and multiprocessing.get_start_method(allow_none=True) is None:
    multiprocessing.set_start_method(os.environ.get("FMGD_TEST_START_METHOD", "fork"))
# Without this, importing albumentations asks the internet for its newest version.
os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"


@pytest.fixture(autouse=True)
def no_workers_outlive_their_test():
    """A traceback keeps a loader's workers alive, and later tests' forks would inherit them."""
    yield
    if multiprocessing.active_children():
        gc.collect()


@pytest.fixture(scope="session")
def real_data():
    folder = real_data_folder()
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set FMGD_TEST_DATA")
    return folder


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return request.param


@pytest.fixture
def fmgd(capsys):
    """Run the command in this process; return its exit status, stdout and stderr."""

    def run(*arguments):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
