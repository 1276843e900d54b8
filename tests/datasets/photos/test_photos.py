import io
import shutil
import zipfile

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from fmgd_torch import PackedShardDataset
from fmgd_torch.datasets.photos import archive, decoding
from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.datasets.photos.download import download_zip
from fmgd_torch.datasets.photos.finding import find_photos
from fmgd_torch.datasets.photos.layout import find_layout
from fmgd_torch.datasets.photos.packing import pack_photos, pack_splits
from support.serving import serving
from tests.datasets.photos.pets import write_pets, write_photo


def splits(source, folder, **changes):
    options = {"side": 8, "batch_size": 4, "seed": 0, "train_fraction": 0.6, **changes}
    return [
        PackedShardDataset(path) for path in pack_splits(find_photos(source), folder, **options)
    ]


def members(packed):
    """Each photo as (label, number), after checking the label against the colour."""
    x, y = map(torch.cat, zip(*packed, strict=True))
    assert x.dtype == torch.uint8
    assert torch.equal(y, (x[:, 0, 0, 0] < 100).long())
    return sorted(zip(y.tolist(), (x[:, 1, 0, 0] // 10).tolist(), strict=True))


def encoded(image, form, **options):
    file = io.BytesIO()
    image.save(file, form, **options)
    return file.getvalue()


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "pattern",
    [
        "{kind}/{number}.JPG",
        "download/PetImages/{kind}/{number}.jpg",
        "{lower}.{number}.jpg",
        "train/{lower}.{number}.jpg",
        "train/{kind}/indoors/{number}.png",
    ],
)
def test_layouts_without_a_split(tmp_path, pattern, zipped):
    source = tmp_path / "photos"
    write_pets(source, 10, pattern)
    for junk in (".ipynb_checkpoints/0.jpg", "__MACOSX/Cat/0.jpg", "Cat/._0.jpg", "Cat/Thumbs.db"):
        write_photo(source / junk, (9, 9, 9))
    if pattern.startswith("train"):
        write_photo(source / "test/1.jpg", (9, 9, 9))  # Kaggle's test photos have no labels.
    if zipped:
        source = tmp_path / shutil.make_archive(source, "zip", source)
    train, validation = splits(source, tmp_path / "packs")
    assert train.metadata["classes"] == (["Cat", "Dog"] if "kind" in pattern else ["cat", "dog"])
    assert list(train.metadata["skipped"]) == ["test/1.jpg"] * pattern.startswith("train")
    assert [label for label, _ in members(train)] == [0] * 6 + [1] * 6
    assert sorted(members(train) + members(validation)) == [
        (c, n) for c in (0, 1) for n in range(10)
    ]


@pytest.mark.parametrize("held_out", ["validation", "Val", "test"])
def test_a_given_split_is_kept(tmp_path, held_out):
    write_pets(tmp_path / "photos", 5, "all/train/{kind}/{number}.jpg")
    write_pets(tmp_path / "photos", 1, f"all/{held_out}/{{lower}}/{{number}}.jpg")
    train, validation = splits(tmp_path / "photos", tmp_path / "packs")
    assert (len(members(train)), members(validation)) == (10, [(0, 0), (1, 0)])


@pytest.mark.parametrize(
    ("train", "held_out"),
    [
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("data/train_images", "data/val_images"),
        ("train/images", "val/images"),
        ("train", "test"),
    ],
)
def test_splits_as_data_sets_name_them(train, held_out):
    classes = ["Zebra", "ant", "train"]
    layout = find_layout(
        [f"{split}/{kind}/1.jpg" for split in (train, held_out) for kind in classes]
    )
    assert layout.classes == classes
    assert layout.train == {f"{train}/{kind}/1.jpg": n for n, kind in enumerate(classes)}
    assert layout.validation == {f"{held_out}/{kind}/1.jpg": n for n, kind in enumerate(classes)}


def test_a_split_inside_a_class_is_refused():
    with pytest.raises(ValueError, match="'cat', which would be taken for a class"):
        find_layout(
            [f"{kind}/{split}/1.jpg" for kind in ("cat", "dog") for split in ("train", "val")]
        )


def test_labels_and_pixels_are_image_folders(tmp_path):
    for number, kind in enumerate(["Zebra", "ant", "bee", "Cow"]):
        write_photo(tmp_path / "photos" / kind / "0.png", (50 * number, 0, 0))
    packed = pack_photos(find_photos(tmp_path / "photos"), tmp_path / "p", side=8, batch_size=2)
    theirs = ImageFolder(tmp_path / "photos", v2.Compose([v2.Resize((8, 8)), v2.PILToTensor()]))
    assert packed.metadata["classes"] == theirs.classes
    for (x, y), (pixels, label) in zip(packed.samples, theirs, strict=True):
        assert (x.tolist(), y) == (pixels.tolist(), label)


def test_a_class_called_train_is_no_split(tmp_path):
    for kind in ("car", "test", "train"):
        for number in range(3):
            write_photo(tmp_path / "photos" / kind / f"photo_{number}.jpg", (0, 0, 0))
    train, _ = splits(tmp_path / "photos", tmp_path / "packs")
    assert train.metadata["classes"] == ["car", "test", "train"]


def test_unreadable_photos_are_listed_and_labels_stay_aligned(tmp_path):
    write_pets(tmp_path / "photos", 5)
    whole = encoded(Image.effect_noise((64, 64), 50), "JPEG")
    broken = {"Cat/00.jpg": b"", "Cat/cut.jpg": whole[:1000], "Dog/text.jpg": b"<html>"}
    for name, data in broken.items():
        (tmp_path / "photos" / name).write_bytes(data)
    train, validation = splits(tmp_path / "photos", tmp_path / "packs", num_workers=2)
    causes = dict(zip(broken, ["empty", "truncated", "not an image"], strict=True))
    assert {
        name: causes[name] in cause for name, cause in train.metadata["skipped"].items()
    } == dict.fromkeys(broken, True)
    assert len(members(train) + members(validation)) == 10


def test_the_pack_is_reused_until_something_changes(tmp_path):
    source, packs = tmp_path / "photos", tmp_path / "packs"
    write_pets(source, 10)

    def shard_after(**changes):
        splits(source, packs, **changes)
        (shard,) = packs.glob("train.pack/*.safetensors")
        return shard.name

    assert shard_after() == shard_after()
    shards = [shard_after(), shard_after(seed=1), shard_after(seed=1, side=4), shard_after()]
    write_photo(source / "Cat/0.jpg", (250, 0, 0))
    shards += [shard_after(), shard_after(max_photos=10)]
    assert len(set(shards)) == len(shards)
    assert PackedShardDataset(packs / "train.pack").num_samples == 6


def test_a_tiny_last_batch_is_spread_out(tmp_path):
    write_pets(tmp_path / "photos", 10)
    train, _ = splits(tmp_path / "photos", tmp_path / "packs", batch_size=11)
    assert [len(y) for _, y in train] == [6, 6]


def test_sources_that_are_no_use(tmp_path):
    write_photo(tmp_path / "one/cat/0.jpg", (0, 0, 0))
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04")
    write_pets(tmp_path / "odd", 2, "train/{kind}/{number}.jpg")
    write_photo(tmp_path / "odd/val/bird/0.jpg", (0, 0, 0))
    for name, message in {
        "absent": "does not exist",
        "one": "two classes are needed",
        "cut.zip": "not a whole zip",
        "odd": "none of the training classes",
    }.items():
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            splits(tmp_path / name, tmp_path / "packs")


@pytest.mark.parametrize(
    ("image", "form", "rgb"),
    [
        (Image.new("I;16", (9, 9), 0x4040), "PNG", (64, 64, 64)),
        (Image.new("F", (9, 9), 0.25), "TIFF", (64, 64, 64)),
        (Image.new("L", (9, 9), 70), "JPEG", (70, 70, 70)),
        (Image.new("1", (9, 9), 1), "BMP", (255, 255, 255)),
        (Image.new("CMYK", (9, 9), (0, 255, 255, 0)), "JPEG", (255, 0, 0)),
        (Image.new("RGBA", (9, 9), (0, 0, 255, 128)), "PNG", (127, 127, 255)),
        (Image.new("LA", (9, 9), (0, 0)), "PNG", (255, 255, 255)),
    ],
)
def test_colours(image, form, rgb):
    pixels = decode(encoded(image, form), 4)
    assert pixels.shape == (3, 4, 4)
    np.testing.assert_allclose(pixels[:, 2, 2], rgb, atol=1)


def test_real_photos_in_every_form(real_data):
    files = [path for path in (real_data / "image-forms").iterdir() if path.suffix != ".txt"]
    photos = {path.name: decode(path.read_bytes(), 32).astype(float) for path in files}
    assert all(photo.std() > 15 for photo in photos.values())
    for first, *others in (
        ["Landscape_1.jpg", "Landscape_3.jpg", "Landscape_6.jpg"],
        ["hopper.jpg", "hopper.bmp", "hopper.gif", "hopper.webp"],
    ):
        assert max(abs(photos[first] - photos[other]).mean() for other in others) < 8
    assert 100 < photos["basn0g16.png"].mean() < 200


def test_oversized_images_and_zip_members_are_refused(tmp_path):
    side = int(decoding.MAX_PIXELS**0.5) + 1
    for width in (side, 10 * side):
        with pytest.raises(ValueError, match="limit of 150,000,000 pixels"):
            decode(f"P5 {width} {side} 255 ".encode(), 8)
    with zipfile.ZipFile(tmp_path / "large.zip", "w") as large:
        large.writestr("cat/0.jpg", b"small")
        large.getinfo("cat/0.jpg").file_size = archive.MAX_FILE_BYTES + 1
    photos = archive.PhotoArchive(tmp_path / "large.zip")
    with pytest.raises(ValueError, match="over the limit of 536,870,912"):
        photos.read("cat/0.jpg")
    photos.close()


@pytest.mark.parametrize("fault", ["cut", "short", "drop", "busy"])
def test_a_failed_download_leaves_nothing(tmp_path, fault):
    write_pets(tmp_path / "photos", 2)
    shutil.make_archive(tmp_path / "pets", "zip", tmp_path / "photos")
    target = tmp_path / "data" / "pets.zip"
    with serving(tmp_path, [fault]) as server:
        with pytest.raises(OSError, match="Try again"):
            download_zip(f"{server.url}/pets.zip", target)
        assert not list(target.parent.iterdir())
        for _ in range(2):
            download_zip(f"{server.url}/pets.zip", target)
    assert (target.read_bytes(), len(server.requests)) == ((tmp_path / "pets.zip").read_bytes(), 2)
