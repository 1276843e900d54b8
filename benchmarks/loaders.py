"""Reading packs and making them."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from torch.utils.data import ConcatDataset, DataLoader

from benchmarks import peers
from benchmarks.data import BATCH_SIZE, SIZES, Generated, image_folder
from benchmarks.racing import Ratio, consume, race, ratio
from fmgd_torch import PackedShardDataset, pack
from fmgd_torch.paper.studies.disk import can_drop_from_cache, drop_from_cache


def photos(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    data = Generated("photos", SIZES["photos"])
    settings = _ours_and_tensordict(data, scratch)
    settings |= peers.litdata_chunks(data, scratch / "litdata")
    settings |= peers.webdataset_tars(data, scratch / "webdataset")
    contenders = _epochs(settings, len(data))
    # Decoding is so slow that it gets a shorter epoch, whose time is then scaled up.
    folder = ConcatDataset([image_folder(real_photos)] * 2) if real_photos.is_dir() else None
    if folder:
        contenders |= _epochs(peers.stock_loaders("ImageFolder", folder), len(folder))
    seconds = race("Photos", contenders, rounds)
    for name in (name for name in seconds if name.startswith("ImageFolder")):
        seconds[name] = [time * len(data) / len(folder) for time in seconds[name]]
    for peer in (
        "tensordict, in order",
        "tensordict, shuffled",
        "LitData",
        "WebDataset",
        "ImageFolder",
        ".loader()",
    ):
        if folder or peer != "ImageFolder":
            yield ratio("Photos, warm", seconds, peer)


def rows(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    data = Generated("rows", SIZES["rows"])
    seconds = race("Rows", _epochs(_ours_and_tensordict(data, scratch), len(data)), rounds)
    for peer in ("tensordict, in order", "tensordict, shuffled", ".loader()"):
        yield ratio("Rows, warm", seconds, peer)


def cold(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    if not can_drop_from_cache(scratch):
        print("This system cannot drop the page cache, so cold reads are left out.")
        return
    data = Generated("photos", 4 * SIZES["photos"])
    packed = pack(data, scratch / "pack", BATCH_SIZE, progress=False)
    shards = sorted((scratch / "pack").glob("*.safetensors"))
    contenders = {
        "ours": partial(consume, packed, len(data)),
        **{
            f"plain read, {mib} MiB at a time": partial(_read_plainly, shards, mib)
            for mib in (1, 8)
        },
    }
    seconds = race("Cold", contenders, rounds, before=partial(drop_from_cache, *shards))
    yield ratio("Photos, page cache dropped", seconds, "plain read")


def packing(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    for workers, repeats in ((0, 3), (2, 8)):  # Enough photos to outweigh starting the workers.
        data = ConcatDataset([image_folder(real_photos)] * repeats)
        loader = DataLoader(data, BATCH_SIZE, shuffle=True, num_workers=workers)
        options: dict[str, Any] = {"num_workers": workers, "overwrite": True, "progress": False}
        contenders = {
            "ours": partial(pack, data, scratch / "pack", BATCH_SIZE, **options),
            "one ImageFolder epoch": partial(consume, loader, len(data)),
        }
        seconds = race("Packing", contenders, rounds)
        yield ratio(f"Packing photos, {workers} workers", seconds, "one ImageFolder")


def _ours_and_tensordict(data: Generated, scratch: Path) -> peers.Settings:
    packed: PackedShardDataset = pack(data, scratch / "pack", BATCH_SIZE, progress=False)
    return {
        "ours": packed.__iter__,
        ".loader()": packed.loader().__iter__,
        **peers.tensordict_memmap(data, scratch / "tensordict"),
    }


def _epochs(settings: peers.Settings, samples: int) -> dict[str, Callable[[], None]]:
    return {name: lambda start=start: consume(start(), samples) for name, start in settings.items()}


def _read_plainly(shards: list[Path], mib: int) -> None:
    buffer = bytearray(mib * 2**20)
    for shard in shards:
        with shard.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
