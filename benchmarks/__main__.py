"""Run the benchmarks, and write their tables and figure."""

import os
import platform
import tempfile
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Literal, get_args

import torch
import tyro

from benchmarks import loaders, logistic, remote, scaling, steps, writing
from benchmarks.racing import Ratio
from benchmarks.report import draw, markdown
from fmgd_torch.comparing.records import write_csv, write_run
from support.real_data import real_data_folder

Group = Literal[
    "modes", "remote", "photos", "cold", "packing", "tensors", "ranks", "sampler", "logistic",
    "network", "scaling",
]  # fmt: skip
# Each of these benchmarks writes its own CSV file, instead of rows in the shared table of ratios.
_TABLES = {
    "modes": loaders.modes,
    "remote": remote.requests,
    "scaling": lambda scratch, photos, rounds: scaling.measure(scratch),
}
_RACES = {
    "photos": loaders.photos,
    "cold": loaders.cold,
    "packing": writing.packing,
    "tensors": writing.tensors,
    "ranks": writing.ranks,
    "sampler": steps.sampler,
    "logistic": logistic.logistic,
    "network": steps.network,
}
_PEERS = ("tensordict", "litdata", "webdataset", "torchvision", "scikit-learn", "glum")


def main(
    photos: Path | None = None,
    only: tuple[Group, ...] = get_args(Group),
    rounds: int = 5,
    out: Path = Path("runs/bench"),
) -> None:
    """Time fmgd_torch beside its peers.

    Args:
        photos: Class folders of a few hundred real JPEGs. By default, photos/PetImages under
            $FMGD_TEST_DATA. Without any, the rows that decode photos are left out.
        only: The groups to run.
        rounds: Timed rounds, after one to warm up.
        out: The folder for results, and for up to 5 GB of scratch files on the disk to measure.
    """
    photos = photos or real_data_folder() / "photos" / "PetImages"
    if not photos.is_dir():
        print(f"There are no photos in {photos}, so decoding is left out. Give --photos.")
        only = tuple(group for group in only if group not in ("packing", "ranks"))
    out.mkdir(parents=True, exist_ok=True)
    ratios: list[Ratio] = []
    for group in only:
        with tempfile.TemporaryDirectory(dir=out) as scratch:
            if group in _RACES:
                ratios += _RACES[group](Path(scratch), photos, rounds)
            elif rows := list(_TABLES[group](Path(scratch), photos, rounds)):
                write_csv(out / f"{group}.csv", list(rows[0]), rows)
                print(markdown(rows))
    if ratios:
        rows = [asdict(ratio) for ratio in ratios]
        write_csv(out / "ratios.csv", list(rows[0]), rows)
        draw(ratios, out / "ratios.png")
        print(markdown(rows))
    machine = {
        "system": platform.platform(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
    }
    write_run(
        out, {"rounds": rounds}, machine=machine, peers={name: version(name) for name in _PEERS}
    )


if __name__ == "__main__":
    tyro.cli(main)
