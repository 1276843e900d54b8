"""The command and the scripts that run the studies."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from fmgd_torch.cli.config_file import load_config
from fmgd_torch.paper.studies.settings import StudySettings
from tests.paper.studies.test_studies import FLAGS, ROOT, read_run


def test_a_run_is_replaced_only_on_request(fmgd, tmp_path):
    command = "reproduce", "schedules", "--out", tmp_path, *FLAGS, "--no-progress"
    assert fmgd(*command, "--replications", 1, "--epochs", 1)[::2] == (0, "")
    status, _, stderr = fmgd(*command)
    assert status == 1
    assert "--overwrite" in stderr
    assert read_run(tmp_path)["settings"]["epochs"] == 1
    assert fmgd(*command, "--overwrite")[0] == 0
    assert read_run(tmp_path)["settings"]["epochs"] == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name a study"),
        (["glm", "--replications", 0], "replications must be at least 1, not 0"),
        (["glm", "--rates", 0.1, 0.1], "each once"),
        (["glm", "--powers", -1], "Each of powers must be finite and above zero"),
        (["glm", "--batch-size", 500], "batch_size=500"),
        (["glm", "--device", "gpu"], "'gpu' cannot be used"),
        (["glm", "--num-samples", 20, "--num-features", 19], "no finite minimum"),
        (["constant-rate", "--rates", 3], "diverged on the linear model from the learning rate 3"),
        (["glm", "--family", "poisson", "--rates", 50, "--lr", 50], "diverged on the poisson"),
        (["dimension", "--dimensions", 200], "fewer features than num_samples=200"),
        (["all", "--batch-size", 30], "one size"),
        (["glm", "--out", Path(__file__) / "inside"], "cannot be written"),
    ],
)
def test_bad_settings_are_explained(fmgd, tmp_path, arguments, message):
    status, _, stderr = fmgd("reproduce", "--out", tmp_path, *FLAGS, "--no-progress", *arguments)
    assert status != 0
    assert message in " ".join(stderr.replace("│", "").split())
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "made"), [("linear", "convergence/run.json"), ("glm", "run.json")]
)
def test_scripts_take_a_config_and_flags_win(name, made, tmp_path, monkeypatch):
    config = ROOT / "configs" / f"{name}_quick.toml"
    monkeypatch.chdir(tmp_path)
    run_script(monkeypatch, name, "--config", config.stem, *FLAGS, "--sizes", "9")
    settings = read_run((tmp_path / "runs" / name / made).parent)["settings"]
    assert settings["powers"] == list(load_config(config, StudySettings).powers)
    assert settings["epochs"] == 6


@pytest.mark.parametrize(
    ("name", "own", "foreign"),
    [("linear", "--constant-lr", "--family"), ("glm", "--family", "--constant-lr")],
)
def test_scripts_show_their_own_names_and_flags(name, own, foreign, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run_script(monkeypatch, name, "--help")
    words = capsys.readouterr().out.split()
    assert words[:2] == ["usage:", f"train_{name}.py"]
    assert {own, "--epochs"} <= set(words)
    assert not {foreign, "--sizes"} & set(words)


def test_the_full_configs_are_the_defaults():
    for name in ("linear", "glm"):
        assert load_config(ROOT / "configs" / f"{name}.toml", StudySettings) == StudySettings()
    assert load_config(ROOT / "configs" / "reproduce_quick.toml", StudySettings).replications < 200


def test_the_command_loads_without_torch():
    code = "import sys, fmgd_torch.cli.reproduce; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", ["", *arguments])
    runpy.run_path(str(ROOT / "scripts" / f"train_{name}.py"), run_name="__main__")
