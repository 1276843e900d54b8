"""Input far beyond real use is refused in little memory, by a short message that names a limit."""

import bz2
import gzip
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image

from fmgd_torch import FixedPartitionSampler, PolynomialDecay, fit
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.glm.fitting import inputs
from fmgd_torch.glm.fitting.result import GLMFit
from fmgd_torch.utils.checks import one_of, quoted, real_number, whole_number

MB = 2**20
# One process runs every command, because importing torch takes longer than any refusal.
CAPPED = r"""
import contextlib, io, json, re, resource, sys
import fmgd_torch.datasets.photos.packing, fmgd_torch.glm.fitting.estimation
from fmgd_torch.cli import main

def used(name):
    with open("/proc/self/status") as status:
        return 1024 * int(re.search(rf"{name}:\s*(\d+)", status.read())[1])

resource.setrlimit(resource.RLIMIT_DATA, (used("VmData") + 2**31,) * 2)
results, imported = {}, used("VmRSS")
for command in json.load(sys.stdin):
    status = 0
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        try:
            main(command.split())
        except SystemExit as stop:
            status = stop.code
    results[command] = status, errors.getvalue(), used("VmHWM") - imported
print(json.dumps(results))
"""
REFUSALS = {
    "fit sparse.csv --target y": "line 3 is over the limit of 5,000,000 characters",
    "fit line.gz --target y": "line 1 is over the limit of 5,000,000 characters",
    "fit late-line.gz --target y": "line 1002 is over the limit of 5,000,000 characters",
    "fit late-line.bz2 --target y": "line 1002 is over the limit of 5,000,000 characters",
    "fit quoted-row.gz --target y": "limit of 5,000,000 characters",
    "fit cell.gz --target y": "limit of 10,000 bytes",
    "fit many-cells.gz --target y": "limit of 10,000 bytes",
    "fit wide.gz --target 1 --columns 2": "limit of 1,000,000",
    "fit repeated.parquet --target y": "limit of 10,000",
    "fit labels.csv --target y": "limit of 10,000, but is 29,940",
    f"fit labels.csv --target y --batch-size {10**30}": "limit of 9,223,",
    f"fit labels.csv --target y --skip-rows {10**30}": "limit of 9,223,",
    "pack strips out": "limit of 100,000 pixels",
    "pack bzip2.zip out": "limit of 1,000 bytes",
    "pack name.zip out": "limit of 4,096 characters",
    "pack strips out --side 100000": "limit of 8,192",
    "pack strips out --num-workers 100000": "limit of 1,024",
    "compare --config dotted.toml": "limit of 32 parts",
    "compare --config nested.toml": "recursion limit",
    "compare --config sparse.csv": "limit of 1,048,576 bytes",
    "compare --config /dev/zero": "limit of 1,048,576 bytes",
    "compare --config lr.toml": "limit of 1e+38, but is about 1e+400",
    f"compare --epochs {10**12}": "limit of 1,000,000",
    f"catdog --replications {10**12}": "limit of 100,000",
    "compare --epochs 100000 --replications 100000": "limit of 10,000,000",
    "reproduce glm --num-samples 100000000 --num-features 1000": "limit of 1,000,000,000",
    f"reproduce sampling-cost --sizes {10**12}": "limit of 1,000,000,000",
    "compare --config key.toml": "unknown key 'kkk",
    f"compare --epochs {'9' * 10_000}": "--epochs",
    f"compare --device {'x' * 10_000}": "Choose 'auto' or 'cpu'",
}


def write_tables(folder):
    rows = b"x,y\n" + b"1,2\n" * 1000
    with (folder / "sparse.csv").open("wb") as file:
        file.write(b"x,y\n1,2\n")
        file.truncate(1024 * MB)
    # gzip and bz2 read compressed pieces that are joined end to end as one file. So `piece` is
    # compressed once and repeated, which is a quick way to make a file that expands to a huge size.
    for name, start, piece, count in [
        ("line.gz", b"", b"1," * (MB // 2), 1024),
        ("late-line.gz", rows, b"7" * MB, 1024),
        ("late-line.bz2", rows, b"7" * MB, 1024),
        ("quoted-row.gz", rows, b'"a\n",' * (MB // 5), 1024),
        ("cell.gz", rows + b"1,", b"7" * MB, 4),
        ("many-cells.gz", rows.replace(b",", b"  "), b"1  " + b"7" * 100_000 + b"\n", 10_000),
        ("wide.gz", b"", b"12," * 1_600_000 + b"12\n", 10),
    ]:
        compress = bz2.compress if name.endswith("bz2") else gzip.compress
        (folder / name).write_bytes(compress(start) + compress(piece) * count)
    repeated = pa.DictionaryArray.from_arrays([0] * 100_000, ["a" * MB])
    table = pa.table({"x": repeated, "y": range(100_000)})
    pq.write_table(table, folder / "repeated.parquet", store_schema=False)
    lines = [",".join([*(f"c{j}" for j in range(30)), "y"])]
    lines += [f"L{n % 999}," * 30 + str(n % 7) for n in range(2000)]
    (folder / "labels.csv").write_text("\n".join(lines))


def write_photos(folder):
    with zipfile.ZipFile(folder / "bzip2.zip", "w") as archive:
        stream = bz2.compress(bytes(16 * MB))
        for name in ("cat", "dog"):
            archive.writestr(f"{name}/0.jpg", stream)
            member = archive.getinfo(f"{name}/0.jpg")
            member.compress_type, member.file_size = zipfile.ZIP_BZIP2, 1000
    with zipfile.ZipFile(folder / "name.zip", "w") as archive:
        archive.writestr("a/" * 30_000 + "0.jpg", b"")
    for name, size in [("cat", (1, 149_000_000)), ("dog", (149_000_000, 1))]:
        (path := folder / "strips" / name / "0.png").parent.mkdir(parents=True)
        Image.new("L", (1, 1)).save(path)
        header, small = b"IHDR" + struct.pack(">2I5B", *size, 8, 0, 0, 0, 0), path.read_bytes()
        path.write_bytes(small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:])


def write_configs(folder):
    for name, text in {
        "dotted": "a." * 20_000 + "a = 1",
        "nested": "lr = " + "[" * 100_000,
        "lr": f"lr = {10**400}",
        "key": "k" * 500_000 + " = 1",
    }.items():
        (folder / f"{name}.toml").write_text(text)


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("Memory is measured through /proc.")
    folder = tmp_path_factory.mktemp("limits")
    for write in (write_tables, write_photos, write_configs):
        write(folder)
    commands = json.dumps(list(REFUSALS))
    output = subprocess.check_output(
        [sys.executable, "-c", CAPPED], input=commands, cwd=folder, text=True, timeout=300
    )
    return json.loads(output)


@pytest.mark.parametrize("command", REFUSALS, ids=lambda command: command[:50])
def test_a_command_refuses_in_little_memory(refusals, command):
    status, message, memory = refusals[command]
    assert status in (1, 2)
    # The parser draws a box around its messages, so the borders and whitespace are removed.
    assert REFUSALS[command].replace(" ", "") in "".join(message.replace("│", "").split())
    assert len(message) < 2500
    assert memory < 400 * MB  # `memory` counts only what the command used on top of the imports.


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_member_is_read_up_to_its_declared_size(tmp_path, method):
    data = bytes(range(256)) * 100
    with zipfile.ZipFile(tmp_path / "photos.zip", "w", method) as archive:
        archive.writestr("true.jpg", data)
        archive.writestr("false.jpg", data)
        archive.getinfo("false.jpg").file_size = 1000
    photos = PhotoArchive(tmp_path / "photos.zip")
    assert photos.read("true.jpg") == data
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        photos.read("false.jpg")
    photos.close()


def test_arguments_from_python(tmp_path):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    (tmp_path / "fit.json").write_text("[" * 100_000)
    for call in [
        lambda: FixedPartitionSampler(10, batch_size=10**30),
        lambda: FixedPartitionSampler(10, batch_size=10**100_000),
        lambda: list(FixedPartitionSampler(10**15, batch_size=10**12)),
        lambda: PolynomialDecay(optimizer, 10**400),
        lambda: fit({"x": ["a" * MB, "b", "b"], "y": [1, 2, 3]}, "y"),
        lambda: GLMFit.load(tmp_path / "fit.json"),
    ]:
        with pytest.raises(ValueError, match="limit of") as refusal:
            call()
        assert len(str(refusal.value)) < 400


def test_indicators_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr(inputs, "free_bytes", lambda device: 100)
    with pytest.raises(ValueError, match="limit of 100, but is 480"):
        fit({"x": ["a", "b", "c"] * 10, "y": list(range(30))}, "y")


def test_long_seeds_and_the_largest_size_still_work():
    assert len(list(FixedPartitionSampler(10, batch_size=5, seed=2**512))) == 2
    assert len(list(FixedPartitionSampler(10, batch_size=sys.maxsize))) == 1


def test_only_the_start_of_a_value_is_quoted():
    doubled = []
    for _ in range(40):
        doubled = [doubled, doubled]
    for value in ("x" * MB, doubled, [-(10**100_000)], list(range(MB))):
        for check in (whole_number, real_number, lambda name, value: one_of(name, value, "a")):
            with pytest.raises((TypeError, ValueError)) as refusal:
                check("setting", value)
            assert len(str(refusal.value)) < 200
    assert [quoted(value) for value in ("a", 3, None, (1.5,))] == ["'a'", "3", "None", "(1.5,)"]
