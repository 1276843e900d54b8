"""Loaders on which a cache can save little or nothing: `python -m benchmarks.cheap_loaders`.

A later epoch under FixedLoader should take at most 1.1 times as long as under the stock loader.
"""

import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from torch.utils.data import DataLoader, Dataset

from benchmarks.racing import race
from benchmarks.report import markdown
from fmgd_torch import CacheWarning, FixedLoader, cache_info

BATCH_SIZE = 64


class Loaded(Dataset[Any]):
    def __init__(self, size: int, load: Callable[[int], Any], transform: Any = None) -> None:
        self.size, self.load, self.transform = size, load, transform

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> tuple[Any, int]:
        x = self.load(index)
        return self.transform(x) if self.transform else x, index % 2


def add_noise(x: torch.Tensor) -> torch.Tensor:
    return x + torch.randn_like(x)


def load_and_add_noise(sample: dict[str, str]) -> torch.Tensor:
    """One transform that loads and then augments, as MONAI's Compose does."""
    return add_noise(torch.from_numpy(np.load(sample["image"])))


def cases(scratch: Path) -> dict[str, tuple[Dataset[Any], Path | None]]:
    rows, series = torch.randn(20_000, 256), torch.randn(20_000, 8)
    doubles, pairs = rows.double().numpy(), {(n, n + 1) for n in range(100_000)}
    files = [{"image": str(scratch / f"{number}.npy")} for number in range(1000)]
    for sample in files:
        np.save(sample["image"], np.zeros((32, 32, 32), np.float32))

    def converted(index: int) -> torch.Tensor:
        return torch.tensor(doubles[index], dtype=torch.float32)

    sliced, copied = (Loaded(20_000, load, add_noise) for load in (rows.__getitem__, converted))
    return {
        "Rows of a tensor, with noise": (sliced, None),
        "The same, with a path": (sliced, scratch / "sliced"),
        "Rows converted from an array, with noise": (copied, None),
        "The same rows, with a path": (copied, scratch / "copied"),
        "A dataset that holds 100,000 tuples": (Loaded(20_000, lambda n: (n, n) in pairs), None),
        "Windows of 512 rows": (Loaded(19_000, lambda n: series[n : n + 512]), None),
        "A transform that loads the file": (
            Loaded(1000, files.__getitem__, load_and_add_noise),
            None,
        ),
    }


def epoch(loader: Iterable[Any]) -> None:
    for _ in loader:
        pass


def main(rounds: int = 7) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CacheWarning)
    lines = []
    with tempfile.TemporaryDirectory() as scratch:
        for title, (dataset, path) in cases(Path(scratch)).items():
            stock = DataLoader(dataset, BATCH_SIZE, shuffle=True)
            epoch(ours := FixedLoader(stock, path))
            work = {"stock": partial(epoch, stock), "ours": partial(epoch, ours)}
            seconds = race(title, work, rounds)
            ratios = [b / a for a, b in zip(seconds["stock"], seconds["ours"], strict=True)]
            lines.append(
                {
                    "loader": title,
                    "cached": cache_info(ours).split()[1].strip(","),
                    "stock seconds": statistics.median(seconds["stock"]),
                    "ours / stock": statistics.median(ratios),
                }
            )
    print(markdown(lines))


if __name__ == "__main__":
    tyro.cli(main)
