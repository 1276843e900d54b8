"""The short benchmark of `make check-gpu`: ways to feed a device, and CatDog's step on it."""

import statistics
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import catdog
from benchmarks.racing import race
from fmgd_torch import FixedLoader, pack
from fmgd_torch.utils.devices import choose_device, default_workers
from support.real_data import real_data_folder


def feeding(scratch: Path, device: torch.device, rounds: int) -> str:
    """An epoch of 2,000 decoded photos, moved to the device and summed there."""
    data = TensorDataset(torch.randint(256, (2000, 3, 128, 128), dtype=torch.uint8))
    expected = data.tensors[0].sum().item()
    source = partial(DataLoader, data, 100, shuffle=True, pin_memory=device.type == "cuda")
    loaders = {
        f"DataLoader, {workers} workers": source(
            num_workers=workers, persistent_workers=workers > 0
        )
        for workers in sorted({0, default_workers()})
    }
    loaders["FixedLoader(device=)"] = FixedLoader(source(), device=device)
    loaders["FixedLoader(path, device=)"] = FixedLoader(source(), scratch / "kept", device=device)
    packed = pack(data, scratch / "pack", 100, progress=False)
    loaders["packed.loader(device=)"] = packed.loader(device=device)

    def epoch(name: str, loader: Iterable[Any]) -> None:
        total = sum(x.to(device, non_blocking=True).sum() for (x,) in loader).item()
        if total != expected:  # As when a batch is used before its copy has arrived.
            raise RuntimeError(f"The pixels from {name} sum to {total}, not {expected}.")

    seconds = race(
        "Feeding", {name: partial(epoch, name, loaders[name]) for name in loaders}, rounds
    )
    rows = [f"| {name} | {1e3 * statistics.median(seconds[name]):.1f} |" for name in loaders]
    return "\n".join([f"| An epoch to {device} | Median, ms |", "|---|--:|", *rows])


def _draw_photos(folder: Path) -> Path:
    """Smooth noise, in JPEGs of the usual size of a CatDog photo."""
    folder.mkdir()
    for number, pixels in enumerate(np.random.RandomState(0).randint(256, size=(50, 36, 48, 3))):
        Image.fromarray(pixels.astype(np.uint8)).resize((500, 375)).save(folder / f"{number}.jpg")
    return folder


def main(device: str = "cuda", rounds: int = 3) -> None:
    place = choose_device(device)
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        print(feeding(Path(scratch), place, rounds), end="\n\n")
        if not (photos := real_data_folder() / "photos" / "PetImages").is_dir():
            print("These photos are generated, since $FMGD_TEST_DATA has none.\n")
            photos = _draw_photos(Path(scratch, "photos"))
        print(catdog.report(catdog.measure(photos, place, rounds), place))


if __name__ == "__main__":
    tyro.cli(main)
