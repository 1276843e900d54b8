import os
import re
import subprocess
import sys

import pytest

from tests.datasets.photos.pets import write_pets
from tests.devices.check_gpu import Step, main, plan, run_steps
from tests.devices.core_environment import make_core_environment
from tests.devices.report import Report
from tests.devices.running import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the command needs process groups")

CASES = """
import pytest

@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_either(device):
    assert device == "cuda"

@pytest.mark.skipif(False, reason="needs a CUDA device")
def test_with_a_library():
    import timm

def test_other():
    assert False
"""


@pytest.fixture(scope="module")
def core_python(tmp_path_factory):
    return make_core_environment(tmp_path_factory.mktemp("core"))


def test_every_step_passes_on_a_cpu_with_only_the_core_dependencies(core_python, tmp_path):
    write_pets(tmp_path / "pets", 9)
    flags = ["--device", "cpu", "--photos", tmp_path / "pets", "--out", tmp_path / "out"]
    command = [core_python, "-m", "tests.devices.check_gpu", *flags]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-30_000:] + done.stderr
    kept = {file.name for file in (tmp_path / "out").iterdir()}
    assert kept == {"report.md", "catdog.png", "catdog.csv", "catdog.json"}
    report = (tmp_path / "out/report.md").read_text()
    assert report.count("This step passed") == 8
    assert "test_equals_plain_loops[cpu-1] PASSED" in report
    assert re.search(r"\[simulated\] PASSED|cannot register a device", report)
    assert re.search(r"tests/\S+\.py needs torchvision, which is not installed", report)
    assert "Found 18 photos" in report


def test_without_a_gpu_it_says_so_and_stops(monkeypatch, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    (tmp_path / "catdog.png").write_text("from an earlier run")
    assert main(["--out", str(tmp_path)]) == 1
    (report,) = (file.read_text() for file in tmp_path.iterdir())
    assert ("Nothing was checked" in report, report.count("This step")) == (True, 1)


@pytest.mark.parametrize(
    ("library", "status", "outcome"),
    [
        ("torchdata.nodes", 0, "1 passed, 2 skipped, 2 deselected"),
        ("misspelt", 2, "No module named 'misspelt'"),
        ("fmgd_torch.misspelt", 2, "No module named 'fmgd_torch.misspelt'"),
    ],
)
def test_only_a_missing_optional_library_is_skipped(
    core_python, tmp_path, library, status, outcome
):
    (tmp_path / "test_cases.py").write_text(CASES)
    (tmp_path / "test_importing.py").write_text(f"import {library}\n{CASES}")
    done = subprocess.run(
        [core_python, "-m", "pytest", "-p", "tests.devices.gpu_only"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, outcome in done.stdout) == (status, True), done.stdout


def test_a_step_that_crashes_or_hangs_leaves_its_output_and_the_next_one_runs(tmp_path):
    path = tmp_path / "report.md"
    programs = {
        "Starts": "pass",
        "Crashes": "import os; print('before the crash'); os.kill(os.getpid(), 9)",
        "Hangs": "import time; print('before the hang'); time.sleep(600)",
        "Reads": f"assert 'before the hang' in open({str(path)!r}).read()",
    }
    steps = [Step(title, 1, ["-c", program]) for title, program in programs.items()]
    steps[0].seconds, steps[-1].seconds = 2, 60
    assert run_steps(steps, Report(path, "cpu")) == ["Crashes", "Hangs"]
    for part in ("before the crash", "FAILED (exit status -9)", "FAILED (out of time)"):
        assert part in path.read_text()


def test_the_time_limits_add_up_to_under_ten_minutes(tmp_path):
    assert sum(step.seconds for step in plan("cuda", None, tmp_path, tmp_path)) <= 570
