"""Reading packs, beside other readers."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from torch.utils.data import ConcatDataset

from benchmarks import peers
from benchmarks.data import BATCH_SIZE, SIZES, Generated, image_folder, seed_for
from benchmarks.racing import Ratio, consume, median_ms, race, ratio
from fmgd_torch import PackedShardDataset, pack
from fmgd_torch.paper.studies.disk import can_drop_from_cache, drop_from_cache

_MODES = ("fixed", "reordered", "shuffled")
_WAYS = {"copied": False, "mapped": True}


def modes(scratch: Path, real_photos: Path, rounds: int) -> Iterator[dict[str, Any]]:
    """Each mode, copied and mapped. A first epoch opens the files anew; the page cache is warm."""
    for kind, size in SIZES.items():
        data, path = Generated(kind, size), scratch / kind
        pack(data, path, BATCH_SIZE, progress=False)
        settings = peers.in_memory(data) | peers.tensordict_memmap(data, scratch / f"{kind}.td")
        for mode, (way, mmap) in product(_MODES, _WAYS.items()):
            open_loader = partial(_open_loader, path, mode, mmap)
            settings[f"later, ours, {mode}, {way}"] = open_loader().__iter__
            settings[f"first, ours, {mode}, {way}"] = open_loader
        # These epochs take milliseconds, so they get more rounds.
        seconds = race(f"Modes, {kind}", _epochs(settings, size), 3 * rounds)
        for mode, way in product(_MODES, _WAYS):
            row: dict[str, Any] = {"data": kind, "mode": mode, "way": way}
            for epoch in ("later", "first"):
                ours = f"{epoch}, ours, {mode}, {way}"
                beside = {"tensordict": f"{epoch}, tensordict, {mode}", "memory": f"memory, {mode}"}
                row[f"{epoch}_ms"] = median_ms(seconds[ours])
                for peer, prefix in beside.items():
                    row[f"{epoch}_beside_{peer}"] = ratio(kind, seconds, prefix, ours).median
            yield row


def photos(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    data = Generated("photos", SIZES["photos"])
    packed = pack(data, scratch / "pack", BATCH_SIZE, progress=False)
    settings: peers.Settings = {"ours": packed.__iter__}
    settings |= peers.tensordict_loaders(data, scratch / "tensordict")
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
    for peer in ("tensordict in a DataLoader", "LitData", "WebDataset", "ImageFolder"):
        if folder or peer != "ImageFolder":
            yield ratio("Photos, warm", seconds, peer)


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


def _open_loader(path: Path, mode: Any, mmap: bool) -> Any:
    return PackedShardDataset(path, mmap=mmap).loader(mode, seed=seed_for(mode))


def _epochs(settings: peers.Settings, samples: int) -> dict[str, Callable[[], None]]:
    return {name: lambda start=start: consume(start(), samples) for name, start in settings.items()}


def _read_plainly(shards: list[Path], mib: int) -> None:
    buffer = bytearray(mib * 2**20)
    for shard in shards:
        with shard.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
