import os

import pytest
import torch
from torch.utils import backend_registration

PARTS = ("_DummyBackendModule", "_setup_privateuseone_for_python_backend")


@pytest.fixture
def can_simulate():
    if not all(hasattr(backend_registration, part) for part in PARTS):
        pytest.skip(f"torch {torch.__version__} cannot register a device that is written in Python")


@pytest.fixture(params=["simulated" if os.environ.get("FMGD_SIMULATED_DEVICE") else "cuda"])
def second_device(request):
    """A device other than the CPU. test_simulation.py starts the process that simulates one."""
    if request.param == "simulated":
        request.getfixturevalue("can_simulate")
        from tests.devices.simulated import simulated

        with simulated() as device:
            yield device
    elif torch.cuda.is_available():
        # The last GPU is used so that, given several, code that falls back to GPU 0 fails.
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            yield torch.device("cuda", torch.cuda.device_count() - 1)
    else:
        pytest.skip("needs a CUDA device")
