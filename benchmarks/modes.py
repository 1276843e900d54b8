"""What each of FixedLoader's modes does to held-out quality, beside the stock loader.

    python -m benchmarks.modes --data FOLDER

The data, models and training loops are those of the examples. For each seed, all loaders start
from the same weights. The table gives each mean, and its paired 95% interval for the difference
from the stock loader and from `mode="shuffled"`. Nothing is timed, and a stopped run goes on.
"""

import tempfile
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, get_args

import torch
import tyro
from tqdm import tqdm

from benchmarks.headline import records
from benchmarks.headline.row import Row
from benchmarks.report import markdown
from fmgd_torch import FixedLoader
from fmgd_torch.comparing.intervals import paired_interval
from support.real_data import real_data_folder

Name = Literal["tables", "graphs", "augmented"]
VARIANTS = ("stock", "fixed", "reordered", "shuffled")


def main(
    data: Path | None = None,
    rows: tuple[Name, ...] = get_args(Name),
    seeds: tuple[int, ...] = tuple(range(100, 110)),
    out: Path = Path("runs/modes"),
) -> None:
    """Train whatever is not yet recorded, and print the table.

    Args:
        data: It holds tables/diamonds.csv, NCI1.zip and PetImages-128.zip.
            By default $FMGD_TEST_DATA.
        rows: The kinds of work.
        seeds: Each decides the start weights, the batches and the augmentation.
        out: The folder for the records and for scratch files.
    """
    # The rows are imported here because that is slow, and --help does not need them.
    from benchmarks.headline.rows import ROWS

    data = data or real_data_folder()
    if not data.is_dir():
        raise SystemExit(f"There is no folder {data}. Give --data; --help says what it holds.")
    # One thread keeps the results from depending on the number of cores.
    torch.set_num_threads(1)
    out.mkdir(parents=True, exist_ok=True)
    done = records.latest_runs(out)
    for name in rows:
        missing = [run for run in product(seeds, VARIANTS) if (name, run[1], run[0]) not in done]
        with tempfile.TemporaryDirectory(dir=out) as scratch:
            row = ROWS[name](data, Path(scratch)) if missing else None
            for seed, variant in tqdm(missing, name):
                run = {"row": name, "variant": variant, "seed": seed}
                records.append(out / "runs.jsonl", run | {"quality": quality(row, variant, seed)})
    print(markdown([line for name in rows for line in summarise(out, name, seeds)]))


def quality(row: Row, variant: Any, seed: int) -> float:
    torch.manual_seed(seed)
    model = row.model()
    training, held_out = row.load(None)
    loader = row.stock(training, workers=0)
    if variant != "stock":
        loader = FixedLoader(loader, mode=variant, seed=seed)
    row.train(model, loader, row.epochs)
    return row.quality(model, held_out)


def summarise(out: Path, name: str, seeds: tuple[int, ...]) -> list[dict[str, str]]:
    runs = records.latest_runs(out)

    def difference(variant: str, baseline: str) -> str:
        gaps = [
            runs[name, variant, seed]["quality"] - runs[name, baseline, seed]["quality"]
            for seed in seeds
        ]
        if variant == baseline or not (interval := paired_interval(gaps)):
            return ""
        return f"{fmean(gaps):+.5f} ({interval[0]:+.5f} to {interval[1]:+.5f})"

    return [
        {
            "Work": name,
            "Loader": variant,
            "Held out": f"{fmean(runs[name, variant, seed]['quality'] for seed in seeds):.5f}",
            "Minus the stock loader's": difference(variant, "stock"),
            "Minus shuffled's": difference(variant, "shuffled"),
        }
        for variant in VARIANTS
    ]


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
