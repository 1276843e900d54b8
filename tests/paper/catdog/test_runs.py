"""Timing on the files, earlier runs, and using a checkpoint."""

import json
import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest
import torch
from PIL import Image

from fmgd_torch import PackedShardDataset
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.files import PhotoFiles, training_photos
from fmgd_torch.datasets.photos.finding import find_photos
from fmgd_torch.datasets.photos.packing import pack_splits
from fmgd_torch.paper.catdog.classifier import load_classifier
from fmgd_torch.paper.catdog.config import CatDogConfig
from fmgd_torch.paper.catdog.run import run_catdog
from tests.datasets.photos.pets import write_pets

SETTINGS = {
    "epochs": 2,
    "batch_size": 3,
    "num_workers": 0,
    "device": "cpu",
    "mixed_precision": False,
}


def run(folder, out, **changes):
    config = CatDogConfig(**{**SETTINGS, **changes})
    return run_catdog(folder / "PetImages", out, out / "packs", config, None, False)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with photos, and a run on their pack in runs/catdog."""
    folder = tmp_path_factory.mktemp("catdog")
    write_pets(folder / "PetImages", 5)
    return folder, run(folder, folder / "runs/catdog")


@pytest.mark.parametrize("max_photos", [None, 10])
@pytest.mark.parametrize("given_split", [False, True])
def test_the_files_are_the_packs_samples(tmp_path, given_split, max_photos):
    source = tmp_path / "photos"
    write_pets(source / "train", 9)
    (source / "train/Cat/3.jpg").write_bytes(b"")
    if given_split:
        write_pets(source / "val", 2)
    options = {"side": 8, "batch_size": 4, "seed": 3, "train_fraction": 0.6, "progress": False}
    photos = find_photos(source)
    train = PackedShardDataset(pack_splits(photos, tmp_path, max_photos=max_photos, **options)[0])
    with closing(PhotoArchive(source)) as archive:
        files = PhotoFiles(archive, training_photos(photos.layout, train), 8)
        assert [(x.tolist(), y) for x, y in files] == [(x.tolist(), y) for x, y in train.samples]


def test_reading_the_files_changes_only_the_clock(trained, tmp_path, monkeypatch):
    folder, from_pack = trained
    read, reads = PhotoFiles.__getitem__, []
    monkeypatch.setattr(PhotoFiles, "__getitem__", lambda *call: reads.append(1) or read(*call))
    (tmp_path / "packing.json").write_text('{"seconds": 1000}')
    result = run(folder, tmp_path, from_files=True)
    assert len(reads) == 2 * 2 * 6  # Two methods read the files, each for two epochs of six photos.
    assert result.verdict["timed"]
    for ours, theirs in zip(result.rows, from_pack.rows, strict=True):
        assert {**ours, "seconds": 0} == {**theirs, "seconds": 0}
        assert ours["seconds"] // 1000 == (ours["method"] == "fmgd")
    for method in ("fmgd", "sfmgd", "smgd"):
        ours, theirs = (
            torch.load(out / f"checkpoints/{method}-0.pt")["model"]
            for out in (tmp_path, folder / "runs/catdog")
        )
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
    with pytest.raises(ValueError, match="from_files"):
        run(folder, tmp_path)


def test_packing_is_timed_once_and_the_command_ends_with_the_verdict(trained, tmp_path, fmgd):
    command = ["catdog", "--data", trained[0] / "PetImages", "--out", tmp_path, "--from-files"]
    command += ["--epochs", 1, "--batch-size", 6, "--methods", "fmgd", "sfmgd", "--num-workers", 1]
    status, printed, _ = fmgd(*command)
    seconds = json.loads((tmp_path / "packing.json").read_text())["seconds"]
    assert status == 0
    assert 0 < seconds < torch.load(tmp_path / "checkpoints/fmgd-0.pt")["rows"][0]["seconds"]
    assert "sFMGD" in printed.split("\n\n")[-1]
    assert fmgd(*command)[1] == printed
    assert json.loads((tmp_path / "packing.json").read_text())["seconds"] == seconds


def test_a_run_from_before_the_flag_goes_on_as_it_began(trained, tmp_path):
    folder, result = trained
    out = shutil.copytree(folder / "runs/catdog", tmp_path / "old")
    record = json.loads((out / "run.json").read_text())
    del record["settings"]["metadata"]["from_files"]
    (out / "run.json").write_text(json.dumps(record))
    shutil.rmtree(out / "checkpoints")
    with pytest.warns(UserWarning, match="every method read the pack"):
        again = run(folder, out, from_files=True)
    assert [row["val_loss"] for row in again.rows] == [row["val_loss"] for row in result.rows]
    assert not (out / "packing.json").exists()


@pytest.mark.parametrize(
    "option",
    [{"optimizer": "muon"}, {"optimizer": "adamw"}, {"zoom": 0.3}, {"rotate": 10.0}],
    ids=str,
)
def test_a_later_option_changes_training_and_is_recorded_only_when_used(trained, tmp_path, option):
    folder, plain = trained
    (name,) = option
    assert name not in plain.settings["metadata"]
    result = run(folder, tmp_path, methods=("fmgd",), **option)
    assert 0 < result.rows[1]["val_loss"] != plain.rows[1]["val_loss"]
    with pytest.raises(ValueError, match=name):
        run(folder, tmp_path, methods=("fmgd",))
    with pytest.raises(ValueError, match=name):
        run(folder, folder / "runs/catdog", **option)


@pytest.mark.parametrize(
    ("schedule", "factors"),
    [("polynomial", [1, 2**-0.6, 3**-0.6]), ("exponential", [1, 0.95, 0.9025])],
)
def test_a_run_goes_on_under_more_epochs(trained, tmp_path, schedule, factors):
    options = {"schedule": schedule, "optimizer": "adamw", "lr": 0.001, "methods": ("reordered",)}
    first = run(trained[0], tmp_path, **options)
    longer = run(trained[0], tmp_path, epochs=3, margin=0.02, **options)
    assert longer.rows[:2] == first.rows
    assert longer.settings["rates"] == pytest.approx([0.001 * factor for factor in factors])
    (group,) = torch.load(tmp_path / "checkpoints/reordered-0.pt")["optimizer"]["param_groups"]
    assert (group["betas"][0], group["weight_decay"]) == (0.9, 0)


def test_overwrite_starts_again_but_not_on_bad_photos(trained, tmp_path, fmgd):
    out = shutil.copytree(trained[0] / "runs/catdog", tmp_path / "run")
    (out / "notes.txt").write_text("mine")
    (tmp_path / "empty").mkdir()
    command = ["catdog", "--out", out, "--epochs", 1, "--methods", "fmgd", "--num-workers", 0]
    assert "absent does not exist" in fmgd(*command, "--data", tmp_path / "absent")[2]
    assert "--overwrite" in fmgd(*command, "--data", trained[0] / "PetImages")[2]
    assert fmgd(*command, "--data", tmp_path / "empty", "--overwrite")[0] == 1
    assert len(list(out.glob("checkpoints/*"))) == 3
    assert fmgd(*command, "--data", trained[0] / "PetImages", "--overwrite")[0] == 0
    assert [path.name for path in out.glob("checkpoints/*")] == ["fmgd-0.pt"]
    assert (out / "notes.txt").exists()


def test_on_the_pack_the_verdict_names_what_would_compare_time(trained):
    assert "--from-files" in str(trained[1]).splitlines()[-1]


def test_the_classifier_gives_the_loss_that_training_measured(trained, device):
    folder, result = trained
    state = torch.get_rng_state()
    classify = load_classifier(folder / "runs/catdog/checkpoints/fmgd-0.pt", device=device)
    assert torch.equal(state, torch.get_rng_state())
    losses = [
        -torch.tensor(classify(photo)[photo.parent.name]).log()
        for photo in (folder / "PetImages").glob("*/*.jpg")
    ]
    last = result.rows[1]
    expected = 0.6 * last["train_loss"] + 0.4 * last["val_loss"]
    assert float(sum(losses)) / 10 == pytest.approx(expected, rel=1e-3)


def test_the_example_in_the_docs(trained, monkeypatch, capsys):
    page = (Path(__file__).parents[3] / "docs/catdog.md").read_text(encoding="utf-8")
    monkeypatch.chdir(trained[0])
    exec(re.search(r"^```py\n(.*?)^```", page, re.S | re.M)[1], {})
    assert re.fullmatch(r"\{'(Cat|Dog)': (0\.[5-9]|1).*\}\n", capsys.readouterr().out)


def test_where_the_classes_names_come_from(trained, tmp_path):
    out = shutil.copytree(trained[0] / "runs/catdog", tmp_path / "run")
    Image.new("L", (300, 200)).save(tmp_path / "grey.png")

    def classes():
        return set(load_classifier(out / "checkpoints/smgd-0.pt")(tmp_path / "grey.png"))

    (out / "classes.json").unlink()
    assert classes() == {"Cat", "Dog"}
    shutil.rmtree(out / "packs")
    assert classes() == {"0", "1"}


def test_what_cannot_be_loaded_or_classified(trained, tmp_path):
    out = trained[0] / "runs/catdog"
    for path in (out, out / "run.json", out / "absent.pt"):
        with pytest.raises(FileNotFoundError, match="checkpoints/fmgd-0"):
            load_classifier(path)
    (tmp_path / "cut.pt").write_bytes((out / "checkpoints/fmgd-0.pt").read_bytes()[:9999])
    with pytest.raises(ValueError, match=r"cut\.pt cannot be loaded"):
        load_classifier(tmp_path / "cut.pt")
    with pytest.raises(ValueError, match=r"run\.json cannot be classified: it is not an image"):
        load_classifier(out / "checkpoints/fmgd-0.pt")(out / "run.json")
    torch.save({"version": 1, "model": torch.nn.Linear(1, 2).state_dict()}, tmp_path / "other.pt")
    with pytest.raises(ValueError, match="another network"):
        load_classifier(tmp_path / "other.pt")
