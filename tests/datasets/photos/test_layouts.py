"""A tree of photos is read rightly, or the user is told what else it could mean."""

import shutil
import tarfile
import zipfile

import pytest
from PIL import Image

from fmgd_torch import PackedShardDataset
from fmgd_torch.datasets.photos.archive import is_archive
from fmgd_torch.datasets.photos.doubts import doubts_about
from fmgd_torch.datasets.photos.finding import find_photos
from fmgd_torch.datasets.photos.layout import find_layout
from fmgd_torch.datasets.photos.packing import pack_splits
from tests.datasets.photos.pets import write_pets


def names_of(forms):
    """Twenty files for each form that has a place for a number, and one for any other."""
    return sorted({form.format(number) for form in forms.split() for number in range(20)})


def doubts(forms, other_files=()):
    return " ".join(doubts_about(find_layout(names_of(forms)), other_files))


@pytest.mark.parametrize(
    "forms",
    [
        "PetImages/Cat/{}.jpg PetImages/Dog/{}.jpg",
        "train/cat.{}.jpg train/dog.{}.jpg test1/{}.jpg",
        "train/cats/cat.{}.jpg train/dogs/dog.{}.jpg validation/cats/cat.{}.jpg",
        "train/n01/images/n01_{}.JPEG train/n02/images/n02_{}.JPEG",
        "airplane/{}.png car/{}.png train/{}.png",
        "0/{}.png 1/{}.png 2/{}.png",
        "class_0/{}.png class_1/{}.png",
        "mask/{}.jpg no_mask/{}.jpg",
        "paintings/{}.jpg photos/{}.jpg",
        "contest/{}.jpg valley/{}.jpg strain/{}.jpg",
        "ant/IMG_{}.jpg ant/DSC_{}.jpg bee/Image_{}.jpg",
        "normal/{}.jpg rare/1.jpg",
    ],
)
def test_a_plain_layout_raises_no_doubt(forms):
    assert doubts(forms) == ""


@pytest.mark.parametrize(
    ("forms", "sign"),
    [
        ("trainset/Cat/{}.jpg trainset/Dog/{}.jpg testset/test/{}.jpg", "the folder trainset/"),
        ("d/lernen/Cat/{}.jpg d/lernen/Dog/{}.jpg d/pruefen/{}.jpg", "the folder d/lernen/"),
        ("color/a/{}.jpg color/b/{}.jpg gray/a/{}.jpg gray/b/{}.jpg", "'color' holds the folders"),
        ("full/x/a/{}.jpg full/x/b/{}.jpg small/{}.jpg", "'full' holds the folders 'a', 'b'"),
        ("one/cat.{}.jpg one/dog.{}.jpg two/{}.jpg", "named after 'cat', 'dog'"),
        ("one/{}_cat.jpg one/{}_dog.jpg two/{}.jpg", "sort the photos of one/"),
        ("cats/{}.jpg dogs/{}.jpg to_predict/{}.jpg", "'to_predict' sounds like a split"),
        ("a/images/{}.png a/masks/{}.png b/{}.png", "move out any that are not, such as masks"),
        ("cats/{}.jpg dogs/{}.jpg test/{}.jpg", "'test' sounds like a split"),
        ("trainset/{}.jpg evalset/{}.jpg", "'trainset' sounds like a split"),
        ("cats/cat.{}.jpg dogs/dog.{}.jpg unsorted/{}.jpg", "'unsorted' are not named after"),
        ("cats/{}.jpg dogs/{}.jpg plots/loss.png", "'plots' has only 1 photo"),
        ("cats/{}.jpg dogs/{}.jpg new/unknown/{}.jpg", "'new' lie at another depth"),
        ("IMG_{}.jpg DSC_{}.jpg", "'img' begins many cameras' file names"),
        ("train_{}.jpg test_{}.jpg", "'test' sounds like a split"),
        ("images/fox_{}.jpg annotations/trimaps/fox_{}.png", "sort the photos of images/"),
        (
            "VOC/JPEGImages/{}.jpg VOC/SegmentationClass/{}.png",
            "sort the photos of VOC/JPEGImages/",
        ),
        ("train/imgs/{}.png train/masks/{}_mask.png", "sort the photos of train/imgs/"),
        ("images/{}.jpg outlines/{}.png", "sort the photos of images/"),
        ("scans/{}.jpg masks/{}.png", "sort the photos of scans/"),
        ("before/{}.jpg traced/{}.png", "photos and their masks or copies"),
    ],
)
def test_another_reading_is_pointed_out(forms, sign):
    assert sign in doubts(forms)


def test_named_classes_that_include_masks_are_pointed_out(tmp_path, capsys):
    for kind in ("images", "masks"):
        write_pets(tmp_path, 2, f"{{kind}}/{kind}/{{number}}.png")
    find_photos(tmp_path, ["Cat", "Dog"]).announce("")
    assert "'Cat' holds the folders 'images', 'masks', and all count" in capsys.readouterr().err


def test_numbered_folders_beside_a_table_are_in_doubt():
    assert "labels.csv may hold" in doubts("part_1/{}.jpg part_2/{}.jpg", ["labels.csv"])
    assert doubts("cat/{}.jpg dog/{}.jpg", ["labels.csv"]) == ""


@pytest.mark.parametrize(
    ("forms", "train", "validation"),
    [
        ("cat/{}.jpg dog/{}.jpg test/{}.jpg", "cat/{}.jpg dog/{}.jpg", ""),
        (
            "zip/cat/train/{}.jpg zip/dog/{}.jpg zip/train/{}.jpg",
            "zip/cat/train/{}.jpg zip/dog/{}.jpg",
            "",
        ),
        ("cat.{}.jpg dog.{}.jpg img_{}.jpg", "cat.{}.jpg dog.{}.jpg", ""),
        (
            "train/cat/{}.jpg train/dog/{}.jpg train/eel/{}.jpg val/Dog/{}.jpg val/eel/{}.jpg",
            "train/cat/{}.jpg train/dog/{}.jpg",
            "val/Dog/{}.jpg",
        ),
    ],
)
def test_only_the_chosen_classes_count(forms, train, validation):
    layout = find_layout(names_of(forms), ["dog/", "cat"])
    assert layout.classes == ["cat", "dog"]
    assert layout.train == {name: int("dog" in name) for name in names_of(train)}
    assert layout.validation == dict.fromkeys(names_of(validation), 1)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        (["Cat", "Dog"], r"under \['testset', 'trainset'\].* give the folder trainset/ itself"),
        (["trainset", "eel"], r"names \['eel'\]"),
        (["Cat,Dog"], "two names or more, with spaces"),
    ],
)
def test_classes_that_are_not_there(chosen, message):
    with pytest.raises(ValueError, match=message):
        find_layout(names_of("trainset/Cat/{}.jpg trainset/Dog/{}.jpg testset/{}.jpg"), chosen)


def test_archives_are_to_be_unpacked(tmp_path, fmgd):
    write_pets(tmp_path / "pets", 2)
    (tmp_path / "kaggle").mkdir()
    shutil.make_archive(tmp_path / "kaggle/train", "zip", tmp_path / "pets")
    with zipfile.ZipFile(tmp_path / "kaggle.zip", "w") as outer:
        outer.write(tmp_path / "kaggle/train.zip", "train.zip")
    with tarfile.open(tmp_path / "images.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "pets", "pets")
    for name in ("kaggle", "kaggle.zip", "images.tar.gz"):
        for command in (["catdog", "--data", tmp_path / name], ["pack", tmp_path / name, "p"]):
            status, _, stderr = fmgd(*command)
            assert (status, "unpack" in stderr, "cut short" in stderr) == (1, True, False)


def packed(folder):
    options = {"side": 8, "batch_size": 4, "seed": 0, "train_fraction": 0.5, "progress": False}
    paths = pack_splits(find_photos(folder / "pets"), folder / "packs", **options)
    return sum(PackedShardDataset(path).num_samples for path in paths)


def test_a_photo_is_not_blamed_when_memory_runs_out(tmp_path, monkeypatch):
    def run_out(*_):
        raise MemoryError

    write_pets(tmp_path / "pets", 4)
    monkeypatch.setattr(Image.Image, "resize", run_out)
    with pytest.raises(MemoryError, match=r"Memory ran out while Cat/0\.jpg"):
        packed(tmp_path)
    assert not list(tmp_path.glob("packs/*.pack"))


def test_a_skipped_photo_gets_another_try(tmp_path, monkeypatch):
    def open_file(path, *args, **kwargs):
        if path.name == "3.jpg":
            raise PermissionError(13, "Permission denied")
        return really_open(path, *args, **kwargs)

    write_pets(tmp_path / "pets", 4)
    really_open = type(tmp_path).open
    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "open", open_file)
        assert packed(tmp_path) == 6
        shards = set(tmp_path.glob("packs/*/*.safetensors"))
        assert (packed(tmp_path), set(tmp_path.glob("packs/*/*.safetensors"))) == (6, shards)
    assert packed(tmp_path) == 8


@pytest.mark.parametrize(
    ("name", "expected"),
    [("a.tar", True), ("a.TAR.GZ", True), ("a.tar.zst", True), ("a.tar.csv", False)],
)
def test_an_archive_is_known_by_its_last_suffixes(name, expected):
    assert is_archive(name) is expected
