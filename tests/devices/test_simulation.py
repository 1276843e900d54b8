"""Runs test_second_device.py on a simulated device, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.usefixtures("can_simulate")
@pytest.mark.skipif(torch.cuda.is_available(), reason="has a real device")
def test_everything_runs_on_a_simulated_device(tmp_path):
    cases = Path(__file__).with_name("test_second_device.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", f"--basetemp={tmp_path}", cases],
        cwd=cases.parents[2],
        env={**os.environ, "FMGD_SIMULATED_DEVICE": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-2000:]
    assert "skipped" not in done.stdout.splitlines()[-1]
