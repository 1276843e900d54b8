"""Rarer kinds of photo look as a viewer shows them, or are listed."""

import struct
import zlib

import pytest
from PIL import Image

from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.datasets.photos.finding import find_photos
from fmgd_torch.datasets.photos.packing import pack_photos
from tests.datasets.photos.pets import write_pets


def png(depth, colour_type, pixel, clear):
    """One pixel, from its bytes and the colour that is transparent."""
    chunks = [
        b"IHDR" + struct.pack(">2I5B", 1, 1, depth, colour_type, 0, 0, 0),
        b"tRNS" + struct.pack(f">{len(clear)}H", *clear),
        b"IDAT" + zlib.compress(b"\0" + pixel),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def grey_tiff(bits, pixel, photometric=1):
    tags = {256: 1, 257: 1, 258: bits, 259: 1, 262: photometric, 273: 8, 278: 1, 279: 2}
    entries = b"".join(struct.pack("<2H2I", tag, 3, 1, value) for tag, value in tags.items())
    return b"II*\0\x0a\0\0\0" + pixel + struct.pack("<H", len(tags)) + entries + bytes(4)


@pytest.mark.parametrize(
    ("data", "level"),
    [
        (png(16, 0, b"\0\0", [0]), 255),
        (png(16, 0, b"\x40\x40", [0x4040]), 255),
        (png(16, 0, b"\x40\x40", [0x4041]), 64),
        (png(16, 2, b"\x40\x10" * 3, [0x4010] * 3), 255),
        (png(16, 2, b"\x40\x10" * 3, [0x0040] * 3), 64),
        (png(4, 0, b"\x30", [3]), 255),
        (png(4, 0, b"\x30", [2]), 51),
        (png(2, 0, b"\x40", [1]), 255),
        (png(1, 0, b"\0", [0]), 255),
        (grey_tiff(12, b"\xff\xf0"), 255),
        (grey_tiff(12, b"\x80\x00"), 128),
        (grey_tiff(16, b"\0\0", photometric=0), 255),
        (grey_tiff(8, b"\0\0", photometric=0), 255),
        (b"P5 1 1 4095 \x0f\xff", 255),
    ],
    ids=lambda value: value[1:4].decode() if isinstance(value, bytes) else None,
)
def test_depths_and_transparent_colours(data, level):
    assert decode(data, 1).ravel().tolist() == [level] * 3


def test_each_image_is_packed_or_listed(tmp_path):
    write_pets(tmp_path / "in", 2, "{kind}/{number}.jpg")
    photo = Image.new("RGB", (16, 16), "white")
    photo.save(tmp_path / "in/Cat/a.MPO", save_all=True, append_images=[photo])
    readable = [".pnm", *[".avif"] * (".avif" in Image.registered_extensions())]
    for suffix in readable:
        photo.save(tmp_path / f"in/Cat/a{suffix}")
    others = ["Cat/a.psd", "Dog/a.CR2", "Drafts/a.xcf"]
    for name in others:
        (tmp_path / "in" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "in" / name).write_bytes(b"8BPS")
    packed = pack_photos(find_photos(tmp_path / "in"), tmp_path / "out", side=4, batch_size=2)
    assert packed.metadata["classes"] == ["Cat", "Dog"]
    assert sum(bool(x.min() > 250) for x, _ in packed.samples) == 1 + len(readable)
    assert list(packed.metadata["skipped"]) == others
    assert all("save it as JPEG" in cause for cause in packed.metadata["skipped"].values())
