"""What FixedLoader itself costs a training loop: `python -m benchmarks.fixed_loader`."""

import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
import tyro

from benchmarks.headline.row import EachEpoch, Row
from benchmarks.headline.rows import Graphs, Photos, Tables
from benchmarks.racing import race
from benchmarks.report import markdown
from fmgd_torch import FixedLoader
from fmgd_torch.comparing.records import write_csv
from tests.real_data import real_data_folder

REPLAY_TARGET = 1.10
FIRST_PASS_TARGET = 1.15
# Each row, its samples (by default all), and the epochs that make a replay long enough to time.
_WORK = ((Tables, None, 2), (Graphs, None, 1), (Photos, 320, 50))


def overheads(row: Row, samples: int | None, epochs: int, rounds: int) -> Iterator[dict[str, Any]]:
    training, _ = row.load(samples)
    source = row.stock(training, workers=0)
    train = partial(row.train, row.model())

    loader = FixedLoader(source, prepare=row.prepare)
    batches = list(loader)
    replay = {"ours": lambda: train(loader, epochs), "a list": lambda: train(batches, epochs)}
    first_pass = {
        "ours": lambda: train(FixedLoader(source, prepare=row.prepare), 1),
        "the source": lambda: train(EachEpoch(partial(row.prepared, source)), 1),
    }
    for title, contenders, target in (
        ("replay", replay, REPLAY_TARGET),
        ("first pass", first_pass, FIRST_PASS_TARGET),
    ):
        (_, ours), (peer, theirs) = race(f"{row.title}: {title}", contenders, rounds).items()
        ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
        yield {
            "work": row.title,
            "pass": title,
            "beside": peer,
            "our time / theirs": statistics.median(ratios),
            "low": min(ratios),
            "high": max(ratios),
            "target": target,
            "their seconds": statistics.median(theirs),
        }


def main(data: Path | None = None, rounds: int = 5, out: Path = Path("runs/bench")) -> None:
    """Time training through FixedLoader beside a list of its batches, and beside its source.

    Args:
        data: The folder that benchmarks.headline reads. By default $FMGD_TEST_DATA.
        rounds: Timed rounds, after one to warm up.
        out: The folder for fixed_loader.csv.
    """
    data = data or real_data_folder()
    if not data.is_dir():
        raise SystemExit(f"There is no folder {data}. Give --data.")
    all_threads = torch.get_num_threads()
    lines: list[dict[str, Any]] = []
    for kind, samples, epochs in _WORK:
        torch.set_num_threads(kind.threads or all_threads)
        with tempfile.TemporaryDirectory() as scratch:
            lines += overheads(kind(data, Path(scratch)), samples, epochs, rounds)
    write_csv(out / "fixed_loader.csv", list(lines[0]), lines)
    print(markdown(lines))


if __name__ == "__main__":
    tyro.cli(main)
