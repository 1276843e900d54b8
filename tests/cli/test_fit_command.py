import json
import subprocess
import sys

import pytest


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "growth.csv"
    path.write_text("id,dose,growth\n7,0,1\n8,1,3\n9,2,4\n5,,6\n3,3,8\n")
    return path


def test_json_and_summary(fmgd, table, tmp_path):
    command = ["fit", table, "--target", "growth", "--exclude", "id", "--drop-missing"]
    status, printed, _ = fmgd(*command, "--json", "--out", tmp_path / "fit.json")
    result = json.loads(printed)
    assert status == 0
    assert result == json.loads((tmp_path / "fit.json").read_text())
    assert result["coefficients"] == pytest.approx({"intercept": 0.7, "dose": 2.2})
    assert result["standard_errors"]["dose"] == pytest.approx(0.18**0.5)
    assert result["converged"] is True
    assert "4 rows used, 1 dropped" in fmgd(*command)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--target"),
        (["--target", "growth"], "line 5, column 'dose'"),
        (["--target", "grow"], "Did you mean 'growth'?"),
        (["--target", "growth", "--batch-size", "0"], "batch_size must be at least 1"),
        (["--target", "growth", "--separator", "::"], "separator must be one character"),
    ],
)
def test_errors_go_to_stderr(fmgd, table, arguments, message):
    status, printed, errors = fmgd("fit", table, *arguments)
    assert status != 0
    assert printed == ""
    assert message in " ".join(errors.split())


def test_pack_then_fit(fmgd, table, tmp_path):
    assert fmgd("pack", table, tmp_path / "p", "--exclude", "id", "--drop-missing")[0] == 0
    result = json.loads(fmgd("fit", tmp_path / "p", "--target", "growth", "--json")[1])
    assert result["coefficients"] == pytest.approx({"intercept": 0.7, "dose": 2.2})


def test_files_are_not_replaced_unasked(fmgd, table, tmp_path):
    saved = tmp_path / "fit.json"
    saved.write_text("mine")
    command = ["fit", table, "--target", "growth", "--drop-missing", "--out"]
    assert "--overwrite" in fmgd(*command, saved)[2]
    assert saved.read_text() == "mine"
    assert "the table" in fmgd(*command, table, "--overwrite")[2]
    assert fmgd(*command, saved, "--overwrite")[0] == 0


def test_without_the_extra_it_says_what_to_install(table):
    program = (
        "import sys; sys.modules.update(numba=None, pyarrow=None, scipy=None);"
        "from fmgd_torch.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "fit", table, "--target", "growth"],
        capture_output=True,
        text=True,
    )
    assert 'pip install ".[tables]"' in done.stderr
    assert "Traceback" not in done.stderr
