import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fmgd_torch import PackedShardDataset
from fmgd_torch.cli import COMMANDS
from fmgd_torch.cli.config_file import find_config, load_config
from fmgd_torch.paper.catdog.config import CatDogConfig
from tests.datasets.photos.pets import write_pets

CONFIGS = Path(__file__).parents[2] / "configs"


def curves(folder):
    return list(csv.DictReader((folder / "curves.csv").read_text().splitlines()))


def loaded_modules(code):
    program = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_nothing_slow():
    code = f"""
from contextlib import suppress
from fmgd_torch.cli import main
for command in {list(COMMANDS)}:
    with suppress(SystemExit):
        main([command, "--help"])
"""
    assert not loaded_modules(code) & {"torch", "matplotlib", "numba", "pyarrow"}


def test_the_library_loads_no_optional_package():
    modules = loaded_modules("from fmgd_torch import *")
    assert "torch" in modules
    assert not modules & {"matplotlib", "torchvision", "numba", "pyarrow"}


def test_compare_with_a_config_that_a_flag_overrides(fmgd, tmp_path):
    (tmp_path / "c.toml").write_text("epochs = 99\nreplications = 1\npower = 1")
    status, table, _ = fmgd(
        "compare", "--config", tmp_path / "c.toml", "--epochs", 15, "--out", tmp_path
    )
    assert (status, table.splitlines()[-1]) == (0, f"Figure: {tmp_path / 'curves.png'}")
    last = {row["method"]: float(row["train_loss"]) for row in curves(tmp_path)}
    assert len(curves(tmp_path)) == 45
    assert 0.45 < max(last["fmgd"], last["sfmgd"]) < last["smgd"] < 0.55


def test_catdog_on_real_photos(fmgd, tmp_path, real_data):
    for kind in ("Cat", "Dog"):
        (tmp_path / "pets" / kind).mkdir(parents=True)
        for photo in sorted((real_data / "photos/PetImages" / kind).iterdir())[:10]:
            shutil.copy(photo, tmp_path / "pets" / kind)
    shutil.copy(real_data / "photos/PetImages/Cat/666.jpg", tmp_path / "pets/Cat")
    command = ["catdog", "--data", tmp_path / "pets", "--out", tmp_path / "out", "--batch-size", 6]
    status, _, errors = fmgd(*command, "--epochs", 2)
    assert status == 0
    assert "Skipped 1 file(s):\n  'Cat/666.jpg': the file is empty" in errors
    assert "666.jpg" in (tmp_path / "out/skipped.txt").read_text()
    rows = curves(tmp_path / "out")
    assert [(r["method"], r["epoch"]) for r in rows] == [
        (m, e) for m in ("fmgd", "sfmgd", "smgd") for e in "12"
    ]

    status, _, errors = fmgd(*command, "--epochs", 2)
    assert (status, curves(tmp_path / "out"), "Decoding" in errors) == (0, rows, False)
    status, _, errors = fmgd(*command, "--epochs", 2, "--seed", 1)
    assert (status, "Decoding" in errors) == (1, False)
    assert "seed was 0 and is now 1" in errors


@pytest.mark.parametrize("schedule", ["stagewise", "one-cycle"])
def test_catdog_downloads_and_learns(fmgd, tmp_path, schedule, device):
    write_pets(tmp_path / "pets", 5, "PetImages/{kind}/{number}.jpg")
    shutil.make_archive(tmp_path / "pets", "zip", tmp_path / "pets")
    flags = ["--epochs", 4, "--batch-size", 6, "--methods", "fmgd", "--schedule", schedule]
    # The URL is a file because `make check-gpu` may run this test where not even a local server can
    # be reached.
    source = ["--download", "--url", (tmp_path / "pets.zip").as_uri(), "--data", tmp_path / "data"]
    assert fmgd("catdog", *source, *flags, "--device", device, "--out", tmp_path / "out")[0] == 0
    rates = json.loads((tmp_path / "out/run.json").read_text())["settings"]["rates"]
    expected = {"stagewise": [0.02, 0.02, 0.004, 0.004], "one-cycle": [0.02, 0.015, 0.01, 0.005]}
    assert rates == pytest.approx(expected[schedule])
    losses = [float(row["train_loss"]) for row in curves(tmp_path / "out")]
    assert losses[-1] < losses[0]


def test_pack_inspect_and_verify_photos(fmgd, tmp_path):
    write_pets(tmp_path / "pets", 4)
    command = ["pack", tmp_path / "pets", tmp_path / "p", "--batch-size", 4, "--side", 16]
    assert fmgd(*command, "--batches-per-shard", 1)[0] == 0
    description = fmgd("inspect", tmp_path / "p")[1]
    assert "(uint8[4, 3, 16, 16], int64[4])" in description
    assert '["Cat", "Dog"]' in description
    assert "2 batches in 2 shard(s)" in fmgd("verify", tmp_path / "p")[1]
    assert "--overwrite" in fmgd(*command)[2]
    assert fmgd(*command, "--overwrite")[0] == 0


def test_pack_a_table(fmgd, tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n" + "".join(f"{i},{i % 3}\n" for i in range(10)))
    flags = ["--batch-size", 5, "--batches-per-shard", 1]
    assert fmgd("pack", tmp_path / "t.csv", tmp_path / "p", *flags)[0] == 0
    assert PackedShardDataset(tmp_path / "p").num_samples == 10
    assert len(list(tmp_path.glob("p/*.safetensors"))) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train"], "no command 'train'"),
        (["catdog"], "--data, or add --download"),
        (["catdog", "--data", "absent"], "absent does not exist"),
        (["catdog", "--data", ".", "--epochs", "0"], "epochs must be at least 1"),
        (["catdog", "--data", ".", "--config", "absent.toml"], "absent.toml"),
        (["compare", "--device", "tpu"], "'tpu' cannot be used"),
        (["inspect", "."], "is not a pack"),
        (["pack", "absent", "p"], "absent does not exist"),
    ],
)
def test_errors_have_no_traceback(fmgd, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    status, _, errors = fmgd(*arguments)
    assert status
    assert message in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epocs = 3", "unknown key 'epocs'. Did you mean 'epochs'?"),
        ("epochs = true", "epochs must be a whole number, not True"),
        ('lr = "0.1"', "lr must be a number"),
        ('methods = ["sgd"]', "each item one of 'fmgd'"),
        ("shift = -1", r"c\.toml: shift must be"),
        ("", "is empty"),
        ("lr = 0,1", "not valid TOML.*line 1"),
    ],
)
def test_config_errors(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_config(tmp_path / "c.toml", CatDogConfig)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("# é\r\nlr = 1\r\nmax_photos = 5\r\n".encode(encoding))
    assert load_config(tmp_path / "c.toml", CatDogConfig) == CatDogConfig(lr=1.0, max_photos=5)


def test_configs_with_pasted_spaces_old_line_ends_and_one_value_for_a_list(tmp_path):
    (tmp_path / "c.toml").write_bytes('lr =\u00a01\rmethods = "smgd"\r'.encode())
    assert load_config(tmp_path / "c.toml", CatDogConfig) == CatDogConfig(lr=1.0, methods=("smgd",))


def test_a_config_is_a_file_of_the_user_or_else_a_shipped_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A folder with a config's name, which --out may have made, must not hide that config.
    Path("glm").mkdir()
    for spelling in ("glm", "glm.toml", "configs/glm.toml", CONFIGS / "glm.toml"):
        assert find_config(Path(spelling)) == CONFIGS / "glm.toml"
    Path("glm.toml").write_text("epochs = 1")
    assert find_config(Path("glm.toml")) == Path("glm.toml")
    for spelling in ("mine/glm.toml", "gml", "."):
        with pytest.raises(FileNotFoundError, match="or one of catdog_light, catdog_muon, "):
            find_config(Path(spelling))


def test_the_shipped_catdog_configs_load():
    configs = {path.stem: load_config(path, CatDogConfig) for path in CONFIGS.glob("catdog*.toml")}
    paper = configs["catdog_paper"]
    assert (paper.epochs, paper.batch_size, paper.replications) == (100, 100, 20)
