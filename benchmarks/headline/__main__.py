"""The speedup of real training with FixedLoader, on the CPU.

    python -m benchmarks.headline run
    python -m benchmarks.headline report

The variants of a row share the model, its start weights, the optimizer and the threads, and take
turns epoch by epoch:

stock      a shuffling DataLoader, at the best of 0, 1 and 2 persistent workers
expert     what an expert would write by hand
alone      FixedLoader on the stock loader, where the row's example changes more than that
fixed      FixedLoader as in the row's example, but in its default mode
views      FixedLoader with views=4
reordered  FixedLoader with mode="reordered"
reused     FixedLoader on the pack of an earlier run, which is still in the page cache
limit      one pass of preparation, then the same loop over a list of ready batches

The clock runs from reading the data to the last step. Imports, unpacking a download, loading
pretrained weights and measuring quality are the same for all variants, and are left out.
"""

import ctypes
import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import Literal, get_args

import torch
import tyro

from benchmarks.headline import records, timing
from benchmarks.headline.report import report as table
from benchmarks.headline.row import Row, Variant
from fmgd_torch.comparing.records import write_run
from support.real_data import real_data_folder

Name = Literal["tables", "graphs", "augmented", "transfer", "photos", "text"]


def run(
    data: Path | None = None,
    rows: tuple[Name, ...] = get_args(Name),
    variants: tuple[Variant, ...] = get_args(Variant),
    seeds: tuple[int, ...] | None = None,
    again: bool = False,
    quick: bool = False,
    out: Path = Path("runs/headline"),
) -> None:
    """Time the rows and seeds that are not yet recorded, and print the table.

    Args:
        data: It holds tables/diamonds.csv, NCI1.zip, banking77/ and PetImages-128.zip.
            By default $FMGD_TEST_DATA.
        rows: The kinds of work.
        variants: The ways to feed them.
        seeds: Each decides the start weights and the batches. By default two or three, by the row.
        again: Repeat recorded runs too. The report takes the latest.
        quick: Only check that all runs, on two batches. The records go to quick/ under --out.
        out: The folder for the records and for scratch files.
    """
    # The rows are imported here because that is slow, and a report does not need them.
    from benchmarks.headline.rows import ROWS

    data = data or real_data_folder()
    if not data.is_dir():
        raise SystemExit(f"There is no folder {data}. Give --data; --help says what it holds.")
    out = out / "quick" if quick else out
    out.mkdir(parents=True, exist_ok=True)
    done = {} if again else records.latest_runs(out)
    all_threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        for name in rows:
            kind = ROWS[name]
            wanted = [variant for variant in kind.variants if variant in variants]
            missing = [
                seed
                for seed in seeds or range(kind.seeds)
                if any((name, variant, seed) not in done for variant in wanted)
            ]
            if missing:
                torch.set_num_threads(kind.threads or all_threads)
                row = kind(data, Path(scratch))
                workers = _warm_up_and_pick_workers(name, row, quick, out)
                for seed in missing:
                    _record(name, row, workers, wanted, seed, quick, out)
                machine = {"system": platform.platform(), "cores": os.cpu_count()}
                write_run(out, {"quick": quick}, machine=machine)
    torch.set_num_threads(all_threads)
    report(out)


def report(out: Path = Path("runs/headline")) -> None:
    """Print the table of the recorded runs, and write it to headline.csv.

    Args:
        out: The folder with the records.
    """
    print(table(out))


def _warm_up_and_pick_workers(name: str, row: Row, quick: bool, out: Path) -> int:
    """The stock loader's best number, which every variant's DataLoader then gets."""
    samples = 2 * row.batch_size
    training, _ = row.load(samples)
    # A short run triggers the lazy imports, so that no timed run pays for them.
    row.train(row.model(), timing.loader_of(row, "fixed", training, 0, 0), 2)
    probes = {probe["row"]: probe["seconds"] for probe in records.read(out / "probes.jsonl")}
    if name not in probes:
        rounds = 1 if quick else 2 if row.few else 5
        probes[name] = timing.probe(row, samples if quick else row.few, rounds)
        records.append(out / "probes.jsonl", {"row": name, "seconds": probes[name]})
    # If two settings are nearly as fast, we take the one with fewer workers, because a short probe
    # can understate what workers cost in a whole run.
    return next(n for n, seconds in enumerate(probes[name]) if seconds <= 1.1 * min(probes[name]))


def _record(
    name: str, row: Row, workers: int, variants: list[Variant], seed: int, quick: bool, out: Path
) -> None:
    samples, epochs = (2 * row.batch_size, 2) if quick else (None, row.epochs)
    how = {"epochs": epochs, "threads": torch.get_num_threads(), "workers": workers}
    for variant, result in timing.run(row, variants, seed, workers, samples, epochs, out).items():
        what = {"row": name, "variant": variant, "seed": seed, "title": row.title}
        records.append(out / "runs.jsonl", {**what, **how, "measure": row.measure, **result})
        print(f"{name}, {variant}, seed {seed}: {result['seconds']:.1f} s", file=sys.stderr)


def _keep_freed_memory() -> None:
    """Otherwise glibc returns large tensors to the system after each step, at a cost that
    depends on what ran before, and falls mostly on the stock loader's padded batches."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**31 - 1)
        mallopt(mmap_max, 0)
        # Each variant trains in a thread of its own, and glibc would give each thread a separate
        # heap (an arena). Allowing only one arena makes them all use the main thread's heap, for
        # which the two settings above keep freed memory.
        mallopt(arena_max, 1)


if __name__ == "__main__":
    _keep_freed_memory()
    tyro.extras.subcommand_cli_from_dict({"run": run, "report": report}, description=__doc__)
