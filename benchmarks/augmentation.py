"""Augmenting loaders, with and without FixedLoader: `python -m benchmarks.augmentation`.

It only loads: nothing is trained. FFCV is timed too if it is installed.
"""

import gc
import importlib.util
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
import tyro
from PIL import Image
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms
from torchvision.datasets import ImageFolder
from tqdm import trange

from benchmarks.report import markdown
from fmgd_torch import FixedLoader
from fmgd_torch.comparing.records import write_csv
from fmgd_torch.utils.memory import trim_heap
from support.real_data import real_data_folder

BATCH_SIZE = 64
MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


class Arrays(Dataset[Any]):
    """Small photos in one array, read as torchvision reads CIFAR-10."""

    def __init__(self, folder: ImageFolder, count: int, transform: Any) -> None:
        small = [np.asarray(photo.resize((32, 32))) for photo, _ in folder]
        self.data, self.transform = np.resize(small, (count, 32, 32, 3)), transform

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        image = Image.fromarray(self.data[index])
        return self.transform(image) if self.transform else image, index % 2


@dataclass
class Recipe:
    """`ffcv` gives FFCV's first steps, from its modules of decoders and of transforms."""

    title: str
    steps: list[Any]
    samples: int
    ffcv: Callable[[Any, Any], list[Any]] | None = None

    def dataset(self, photos: Path, transformed: bool = True) -> Any:
        ending = transforms.RandomHorizontalFlip(), transforms.ToTensor()
        steps = [*self.steps, *ending, transforms.Normalize(MEAN.tolist(), STD.tolist())]
        transform = transforms.Compose(steps) if transformed else None
        folder = ImageFolder(photos, is_valid_file=lambda path: Path(path).stat().st_size > 0)
        if "arrays" in self.title:
            return Arrays(folder, self.samples, transform)
        # There are too few photos, so each is listed several times. FixedLoader caches every entry
        # of the list separately, as if it were a different photo.
        folder.samples = (folder.samples * self.samples)[: self.samples]
        folder.transform = transform
        return folder


RECIPES = (
    Recipe(
        "RandomResizedCrop(224)",
        [transforms.RandomResizedCrop(224)],
        1024,
        lambda decoders, _: [decoders.RandomResizedCropRGBImageDecoder((224, 224))],
    ),
    Recipe(
        "Resize((144, 144)), RandomCrop(128)",
        [transforms.Resize((144, 144)), transforms.RandomCrop(128)],
        1024,
    ),
    Recipe(
        "32-pixel arrays, RandomCrop(32, padding=4)",
        [transforms.RandomCrop(32, padding=4)],
        16_384,
        lambda decoders, steps: [decoders.SimpleRGBImageDecoder(), steps.RandomTranslate(4)],
    ),
)


def epoch_seconds(loader: Iterable[Any], clock: Callable[[], float]) -> float:
    started = clock()
    for _ in loader:
        pass
    return clock() - started


def ffcv_loader(recipe: Recipe, photos: Path, file: Path) -> Iterable[Any]:
    from ffcv import fields, loader, writer
    from ffcv import transforms as steps
    from ffcv.fields import decoders

    assert recipe.ffcv
    columns = {"image": fields.RGBImageField(write_mode="raw"), "label": fields.IntField()}
    source = recipe.dataset(photos, transformed=False)
    writer.DatasetWriter(str(file), columns, num_workers=1).from_indexed_dataset(source)
    image = [
        *recipe.ffcv(decoders, steps),
        *(steps.RandomHorizontalFlip(), steps.ToTensor(), steps.ToTorchImage()),
        *(steps.Convert(torch.float32), transforms.Normalize(255 * MEAN, 255 * STD)),
    ]
    pipelines = {"image": image, "label": [decoders.IntDecoder(), steps.ToTensor()]}
    order = loader.OrderOption.RANDOM
    return loader.Loader(str(file), BATCH_SIZE, num_workers=1, order=order, pipelines=pipelines)


def memory() -> int:
    gc.collect()
    # The stock loader and FixedLoader both leave freed memory in the heap after their batches are
    # discarded. `trim_heap` returns that memory to the system, so that it is not counted as part of
    # FixedLoader's cache.
    trim_heap()
    return psutil.Process().memory_info().rss


def measure(number: int, photos: Path, rounds: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    recipe = RECIPES[number]
    dataset, cpu, wall = recipe.dataset(photos), time.process_time, time.perf_counter
    stock = DataLoader(dataset, BATCH_SIZE, True)
    two = DataLoader(dataset, BATCH_SIZE, True, num_workers=2, persistent_workers=True)

    def ratio(theirs: Iterable[Any], ours: Iterable[Any], clock: Callable[[], float]) -> float:
        """The median over the rounds. With persistent workers, epochs 1, 2 and 4 are checked."""
        pairs = ([epoch_seconds(each, clock) for each in (theirs, ours)] for _ in range(rounds))
        return statistics.median(first / second for first, second in pairs)

    def first_epoch(source: DataLoader[Any], clock: Callable[[], float]) -> tuple[Any, float]:
        started = clock()
        loader = FixedLoader(source)
        seconds = clock() - started + epoch_seconds(loader, clock)
        return loader, seconds / epoch_seconds(source, clock)

    # This untimed epoch brings the files into the operating system's page cache.
    epoch_seconds(stock, cpu)
    before = memory()
    ours, first = first_epoch(stock, cpu)
    line = {"recipe": recipe.title, "CPU speedup": ratio(stock, ours, cpu), "FFCV's": ""}
    cached = sum(sample_bytes(recipe, photos))
    line |= {"first epoch / stock": first, "memory / pixels": (memory() - before) / cached}
    ours, first = first_epoch(two, wall)
    line |= {"two workers: speedup": ratio(two, ours, wall), "two workers: first / stock": first}
    if recipe.ffcv and importlib.util.find_spec("ffcv"):
        with tempfile.TemporaryDirectory() as scratch:
            peer = ffcv_loader(recipe, photos, Path(scratch) / "photos.beton")
            # FFCV compiles its transforms in the first epoch, so that epoch is not counted.
            epoch_seconds(peer, cpu)
            line["FFCV's"] = ratio(stock, peer, cpu)
    return line


def sample_bytes(recipe: Recipe, photos: Path) -> Iterable[int]:
    """Of each sample's pixels, as they are before the first random step."""
    before = transforms.Compose(recipe.steps[:-1])
    for photo, _ in recipe.dataset(photos, transformed=False):
        yield 3 * np.prod(before(photo).size).item()


def main(data: Path | None = None, rounds: int = 7, out: Path = Path("runs/bench")) -> None:
    """Time an epoch of loading. A speedup is the stock loader's time over ours, in later epochs.

    Args:
        data: A folder with photos/PetImages in it. By default $FMGD_TEST_DATA.
        rounds: Timed pairs of epochs.
        out: The folder for augmentation.csv.
    """
    photos = (data or real_data_folder()) / "photos" / "PetImages"
    if not photos.is_dir():
        raise SystemExit(f"There is no folder {photos}. Give --data.")
    lines = []
    for number in trange(len(RECIPES), desc="Recipes"):
        # Each recipe runs in a new process, so that its memory does not count against the next one.
        with ProcessPoolExecutor(1) as process:
            lines.append(process.submit(measure, number, photos, rounds).result())
    write_csv(out / "augmentation.csv", list(lines[0]), lines)
    print(markdown(lines))


if __name__ == "__main__":
    tyro.cli(main)
