"""`--model` and `--classes`."""

import json
import re
import shutil
import sys
import warnings

import pytest
import torch
from PIL import Image

from fmgd_torch import DataWarning
from fmgd_torch.paper.catdog.classifier import load_classifier
from tests.datasets.photos.pets import write_pets, write_photo

SOURCE = """
import torch
from torch import nn


class Tiny(nn.Module):
    def __init__(self, num_classes):
        super().__init__()
        self.head = nn.Linear(3, num_classes)
        self.register_buffer("middle", torch.tensor(0.5), persistent=False)

    def forward(self, photos):
        assert photos.dtype == torch.float32 and photos.shape[1:] == (3, 128, 128)
        assert 0 <= photos.min() and 0.5 < photos.max() <= 1
        return self.head(torch.relu(photos.mean((2, 3))) - self.middle)


def by_keyword(*, num_classes):
    return Tiny(num_classes)


def too_wide(num_classes):
    return Tiny(1000)


def forgets_to_return(num_classes):
    Tiny(num_classes)


instance = Tiny(2)
"""


@pytest.fixture
def catdog(tmp_path, monkeypatch, fmgd):
    """The command, in a working folder that holds some photos and `my_net.py`."""
    write_pets(tmp_path / "pets", 5)
    (tmp_path / "my_net.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(*flags):
        sys.modules.pop("my_net", None)
        usual = "--data pets --out run --epochs 2 --batch-size 3 --methods fmgd --num-workers 0"
        return fmgd("catdog", *usual.split(), "--device", "cpu", "--no-mixed-precision", *flags)

    yield run
    sys.modules.pop("my_net", None)


def files_of(folder):
    return {path: path.read_bytes() for path in folder.glob("**/*.*") if ".pack" not in str(path)}


@pytest.mark.parametrize(
    "flags",
    [["light"], ["my_net:Tiny"], ["my_net:by_keyword", "--rotate", 5, "--from-files"]],
    ids=str,
)
def test_a_checkpoint_alone_gives_the_loss_that_training_measured(catdog, tmp_path, flags):
    assert catdog("--model", *flags)[0] == 0
    checkpoint = shutil.move("run/checkpoints/fmgd-0.pt", "moved.pt")
    make_model = None if flags == ["light"] else sys.modules["my_net"].Tiny
    classify = load_classifier(checkpoint, make_model=make_model, device="cpu")
    photos = list(tmp_path.glob("pets/*/*.jpg"))
    losses = [-torch.tensor(classify(photo)[photo.parent.name]).log() for photo in photos]
    last = torch.load(checkpoint)["rows"][-1]
    expected = 0.6 * last["train_loss"] + 0.4 * last["val_loss"]
    assert float(sum(losses)) / 10 == pytest.approx(expected, rel=1e-4)
    with Image.open(photos[0]) as image:
        assert classify(image) == classify(photos[0])


def test_a_checkpoint_names_no_code(catdog, tmp_path):
    catdog("--model", "my_net:Tiny")
    checkpoint = tmp_path / "run/checkpoints/fmgd-0.pt"
    assert b"my_net" not in checkpoint.read_bytes()
    with pytest.raises(ValueError, match="make_model="):
        load_classifier(checkpoint)
    with pytest.raises(ValueError, match="another network"):
        load_classifier(checkpoint, make_model=sys.modules["my_net"].too_wide)


def test_an_edited_network_that_the_weights_still_fit_gets_a_warning(catdog, tmp_path):
    catdog("--model", "my_net:Tiny")

    def edited(num_classes):
        model = sys.modules["my_net"].Tiny(num_classes)
        model.added = torch.nn.GELU()
        return model

    with pytest.warns(UserWarning, match="other layers"):
        load_classifier(tmp_path / "run/checkpoints/fmgd-0.pt", make_model=edited)


def test_another_network_is_refused_and_nothing_is_lost(catdog, tmp_path):
    assert catdog("--model", "my_net:Tiny")[0] == 0
    before = files_of(tmp_path / "run")
    (tmp_path / "my_net.py").write_text(SOURCE.replace("relu", "sigmoid"))
    for name in ("paper", "light", "my_net:Tiny"):
        status, _, stderr = catdog("--model", name, "--epochs", 3)
        assert (status, "--overwrite" in stderr) == (1, True)
    assert files_of(tmp_path / "run") == before
    (tmp_path / "my_net.py").write_text(SOURCE)
    assert catdog("--model", "my_net:by_keyword", "--epochs", 3)[0] == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("resnet", "not paper, light or module:function"),
        ("my_net.py:Tiny", "write --model net:make_model"),
        ("absent:make", "No module named 'absent'"),
        ("my_net:absent", "my_net.py has no function absent"),
        ("my_net:too_wide", "gives (2, 1000) for 2 photos of 2 classes"),
        ("my_net:forgets_to_return", "returned NoneType"),
        ("my_net:instance", "must be a function that builds one"),
    ],
)
def test_a_bad_model_is_explained_and_costs_no_run(catdog, tmp_path, name, message):
    catdog("--model", "my_net:Tiny")
    before = files_of(tmp_path / "run")
    status, _, stderr = catdog("--model", name, "--overwrite")
    assert status == 1
    assert message in stderr
    assert files_of(tmp_path / "run") == before


def test_the_classes_are_always_shown_and_can_be_named(catdog, tmp_path):
    for number in range(3):
        write_photo(tmp_path / f"pets/test/{number}.jpg", (200, 0, 0))
    light = "--model", "light", "--no-progress"
    for _ in ("packing", "reusing the packs"):
        with warnings.catch_warnings(action="always", category=DataWarning):
            status, _, stderr = catdog(*light, "--out", "guessed")
        assert status == 0
        assert re.search(r"warning: .*'test' sounds like a split.*--classes", stderr)
    for _ in ("packing", "reusing the packs"):
        status, _, stderr = catdog(*light, "--classes", "Dog", "Cat")
        assert status == 0
        assert "Found 10 photos in 2 classes: Cat (5), Dog (5)" in stderr
        assert "Skipped" not in stderr
    status, _, stderr = catdog(*light, "--classes", "test", "Cat")
    assert (status, "holds a run on the classes ['Cat', 'Dog']" in stderr) == (1, True)
    assert json.loads((tmp_path / "run/classes.json").read_text()) == ["Cat", "Dog"]


def test_the_workers_that_read_the_files_start_once(catdog, monkeypatch):
    starts, begin = [], torch.utils.data.DataLoader._get_iterator

    def count(loader):
        starts.append(type(loader.dataset).__name__ == "PhotoFiles" and loader.batch_sampler)
        return begin(loader)

    monkeypatch.setattr(torch.utils.data.DataLoader, "_get_iterator", count)
    flags = "--model light --from-files --num-workers 1 --methods sfmgd --epochs 3"
    assert catdog(*flags.split())[0] == 0
    assert len(list(filter(None, starts))) == 1
