"""CatDog's loading and its training step, timed apart: `python -m benchmarks.catdog`.

Packing can save no more than loading costs. Workers load while a GPU steps, so there the slower of
the two sets the pace, and loading dominates once a step is quicker than a batch from the files.
"""

import statistics
import tempfile
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
import tyro
from torch.utils.data import DataLoader, Subset

from benchmarks.racing import race
from fmgd_torch import FMGD, FixedPartitionSampler, pack
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.datasets.photos.files import PhotoFiles
from fmgd_torch.datasets.photos.layout import Labels
from fmgd_torch.paper.catdog.augment import flip_and_shift
from fmgd_torch.paper.catdog.network import SIDE, CatDogNet
from fmgd_torch.utils.devices import choose_device, default_workers, fast_dtype
from support.real_data import real_data_folder

BATCH_SIZE = 100
# Each worker gets at least four batches, so that starting the workers is a small part of an epoch.
BATCHES = max(12, 4 * default_workers())


def measure(photos: Path, device: torch.device, rounds: int) -> dict[str, list[float]]:
    """Each round's seconds for one batch, by kind of work."""
    with closing(PhotoArchive(photos)) as archive, tempfile.TemporaryDirectory(dir=".") as scratch:
        files = PhotoFiles(archive, readable(archive, BATCHES * BATCH_SIZE), SIDE)
        data = Subset(files, list(islice(cycle(range(len(files))), BATCHES * BATCH_SIZE)))
        sampler = FixedPartitionSampler(data, BATCH_SIZE, mode="shuffled")
        packing = partial(
            pack, data, batch_size=BATCH_SIZE, num_workers=default_workers(), progress=False
        )
        packed = packing(Path(scratch, "read.pack"))
        loaders = {
            f"files, {workers} workers": DataLoader(
                data, batch_sampler=sampler, num_workers=workers, persistent_workers=workers > 0
            )
            for workers in sorted({0, default_workers()})
        }
        loaders["pack"] = packed.loader()
        work = {name: partial(_drain, loader) for name, loader in loaders.items()}
        work["packing"] = partial(packing, Path(scratch, "timed.pack"), overwrite=True)
        steps = 1 if device.type == "cpu" else BATCHES
        work["step"] = partial(_train, CatDogNet().to(device), packed[0], device, steps)
        seconds = race("CatDog", work, rounds)
    return {
        name: [each / (steps if name == "step" else BATCHES) for each in times]
        for name, times in seconds.items()
    }


def report(seconds: dict[str, list[float]], device: torch.device) -> str:
    median = {name: statistics.median(times) for name, times in seconds.items()}
    files = min(value for name, value in median.items() if name.startswith("files"))
    step, packed = median["step"], median["pack"]
    lines = [f"| Work on a batch of {BATCH_SIZE} photos | Median, ms | Range |", "|---|--:|--:|"]
    lines += [
        f"| {name} | {1e3 * median[name]:.1f} | {1e3 * min(times):.1f} to {1e3 * max(times):.1f} |"
        for name, times in seconds.items()
    ]
    lines += [
        "",
        f"Loading from the files dominates below a step of {1e3 * files:.1f} ms. On {device} the "
        f"step takes {1e3 * step:.1f} ms, and loading is {files / step:.2f} times that.",
        "",
        "A projection, not a measurement, for a device that steps while these cores load:",
        "",
        "| Step, ms | An epoch from the files, over one from the pack | 20 epochs, with packing |",
        "|--:|--:|--:|",
    ]
    for imagined in (0.005, 0.02, 0.05, 0.2):
        theirs, ours = max(imagined, files), max(imagined, packed)
        whole = 20 * theirs / (median["packing"] + 20 * ours)
        lines.append(f"| {1e3 * imagined:.0f} | {theirs / ours:.2f} | {whole:.2f} |")
    return "\n".join(lines)


def readable(archive: PhotoArchive, most: int) -> Labels:
    labels = {}
    for name in archive.scan()[0][:most]:
        try:
            decode(archive.read(name), SIDE)
        except ValueError:
            continue
        labels[name] = len(labels) % 2
    if not labels:
        raise ValueError(f"{archive.path} holds no readable photo. Give other --photos.")
    return labels


def _drain(batches: Iterable[Any]) -> None:
    if (count := sum(len(y) for _, y in batches)) != BATCHES * BATCH_SIZE:
        raise RuntimeError(f"A loader gave {count} of {BATCHES * BATCH_SIZE} photos.")


def _train(model: CatDogNet, batch: Any, device: torch.device, steps: int) -> None:
    """As `fmgd catdog` steps by default, with the copy to the device and the augmentation."""
    optimizer, dtype = FMGD(model.parameters(), 1e-3, momentum=0.9), fast_dtype(device)
    for _ in range(steps):
        x, y = (part.to(device) for part in batch)
        optimizer.zero_grad()
        with torch.autocast(device.type, dtype, enabled=dtype is not None):
            loss = torch.nn.functional.cross_entropy(
                model(flip_and_shift(x, shift=8, flip=True)), y
            )
        loss.backward()
        optimizer.step()
    # Reading a value waits for the device to finish, so the clock covers all of the steps.
    model.conv.weight.sum().item()


def main(photos: Path | None = None, device: str = "auto", rounds: int = 3) -> None:
    """Time CatDog's loading and its step apart, and find the step time at which they meet.

    Args:
        photos: A folder or zip of a few hundred full-size photos. By default, photos/PetImages
            under $FMGD_TEST_DATA.
        device: Where to step.
        rounds: Timed rounds, after one to warm up.
    """
    try:
        place = choose_device(device)
        seconds = measure(photos or real_data_folder() / "photos" / "PetImages", place, rounds)
    except (ValueError, OSError) as error:
        raise SystemExit(str(error)) from error
    print(report(seconds, place))


if __name__ == "__main__":
    tyro.cli(main)
