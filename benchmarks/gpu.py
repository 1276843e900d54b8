"""Ways to feed a device, timed: `python -m benchmarks.gpu`. `make check-gpu` runs it too."""

import statistics
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import tyro
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.racing import race
from fmgd_torch import FixedLoader, pack
from fmgd_torch.utils.devices import choose_device, default_workers


def feeding(scratch: Path, device: torch.device, rounds: int, photos: int = 2000) -> str:
    """An epoch of decoded photos, moved to the device and summed there."""
    data = TensorDataset(torch.randint(256, (photos, 3, 128, 128), dtype=torch.uint8))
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
        # The sum is wrong if, for example, a batch is used before it has reached the device.
        if total != expected:
            raise RuntimeError(f"The pixels from {name} sum to {total}, not {expected}.")

    seconds = race(
        "Feeding", {name: partial(epoch, name, loaders[name]) for name in loaders}, rounds
    )
    rows = [f"| {name} | {1e3 * statistics.median(seconds[name]):.1f} |" for name in loaders]
    return "\n".join([f"| An epoch to {device} | Median, ms |", "|---|--:|", *rows])


def main(device: str = "cuda", rounds: int = 3) -> None:
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        print(feeding(Path(scratch), choose_device(device), rounds))


if __name__ == "__main__":
    tyro.cli(main)
