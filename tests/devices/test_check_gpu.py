import pytest
import torch

from tests.devices import check_gpu

CASES = """
import pytest

@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_either(device):
    assert device == "cuda"

@pytest.mark.skipif(False, reason="needs a CUDA device")
def test_marked():
    pass

def test_other():
    assert False
"""


def test_without_a_gpu_it_says_so_and_writes_nothing(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="Nothing was checked"):
        check_gpu.main()
    assert not any(tmp_path.iterdir())


def test_the_report_has_the_gpu_tests_and_any_failure(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    (tmp_path / "test_cases.py").write_text(CASES)
    steps = {
        "Tests": [*check_gpu.STEPS["Tests"][:-1], str(tmp_path / "test_cases.py")],
        "Benchmark": ["-c", "raise SystemExit('out of memory')"],
    }
    monkeypatch.setattr(check_gpu, "STEPS", steps)
    with pytest.raises(SystemExit) as stop:
        check_gpu.main()
    assert stop.value.code == 1
    report = check_gpu.REPORT.read_text()
    for part in ("Tests: passed", "2 passed, 2 deselected", "Benchmark: FAILED", "out of memory"):
        assert part in report
