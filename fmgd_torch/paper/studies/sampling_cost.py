"""The seconds that an epoch takes from files on disk, and what packing costs once."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from fmgd_torch.comparing.style import PURPLE, VERMILION, method_line, new_figure
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.packing import write_pack
from fmgd_torch.paper.studies import disk
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.report import REFERENCE_LINE, Report, Row, draw_estimates, estimate
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.partition import Partition
from fmgd_torch.utils.files import scratch_folder
from fmgd_torch.utils.seeding import derive_seed
from fmgd_torch.warnings import FMGDWarning, warn

_LINES: dict[str, dict[str, Any]] = {
    "sfmgd_csv": {**method_line("sfmgd"), "label": "sFMGD, seeking in the CSV", "marker": "s"},
    "sfmgd_pack": {
        **method_line("sfmgd"),
        "label": "sFMGD, gathering from the pack",
        "marker": "o",
        "linestyle": "-",
    },
    "fmgd_pack": {**method_line("fmgd"), "label": "FMGD, reading the pack", "marker": "o"},
}
_CACHES = {"cold": ("Page cache dropped", PURPLE), "warm": ("Page cache warm", VERMILION)}
_CLAIMED_PACKING_EPOCHS = 2
# Packing is timed in only this many replications. Later ones reuse the last pack, which saves a
# third of the study's time.
_PACKINGS = 3


def report(settings: StudySettings, folder: Path, *, progress: bool) -> Report:
    """Time everything in a scratch folder inside `folder`, so that the user chooses the disk."""
    replications = min(settings.replications, settings.max_timings)
    sizes = sorted(settings.sizes)
    rows: list[Row] = []
    with scratch_folder(folder, ".sampling-cost-") as scratch:
        caches = _usable_caches(scratch)
        total = replications * len(caches) * sum(sizes)
        with tqdm(
            desc="sampling-cost", total=total, unit="row", unit_scale=True, disable=not progress
        ) as bar:
            for size in sizes:
                for row in _time_size(settings, size, replications, caches, scratch):
                    rows.append(row)
                    bar.update(size)
    means = [_mean_row(rows, cache, size) for cache in caches for size in sizes]
    facts = {"device": "cpu", "timed_replications": replications, "caches": caches}
    return Report(_draw(means, caches), rows, means, facts)


def _usable_caches(scratch: Path) -> list[str]:
    if disk.can_drop_from_cache(scratch):
        return ["cold", "warm"]
    warn(
        f"The page cache cannot be dropped for files in {scratch.parent}, so only warm times are "
        "measured. Cold times need Linux, and --out on a real disk.",
        FMGDWarning,
    )
    return ["warm"]


def _time_size(
    settings: StudySettings, size: int, replications: int, caches: list[str], scratch: Path
) -> Iterator[Row]:
    # The timings do not depend on the table's values, so all replications share one table and
    # differ only in their batches.
    table, pack = scratch / "table.csv", scratch / "table.pack"
    x, y, _ = generate(
        "linear", num_samples=size, num_features=settings.num_features, seed=settings.seed
    )
    disk.write_rows(table, x, y)
    for replication in range(replications):
        partition = Partition(
            size, settings.batch_size, seed=derive_seed(settings.seed, replication)
        )
        tasks = _tasks(settings, table, pack, partition)
        if replication >= _PACKINGS:
            del tasks["packing"]
        # `caches` lists "cold" before "warm". The cold timings read every file, which leaves the
        # files in the page cache for the warm timings.
        for cache in caches:
            row: Row = {"cache": cache, "num_samples": size, "replication": replication}
            for name, (source, task) in tasks.items():
                if cache == "cold":
                    disk.drop_from_cache(source)
                started = time.perf_counter()
                task()
                row[f"{name}_seconds"] = time.perf_counter() - started
            yield row


def _tasks(
    settings: StudySettings, table: Path, pack: Path, partition: Partition
) -> dict[str, tuple[Path, Callable[[], object]]]:
    """What to time, each with the file or folder that it reads."""
    # sFMGD would find the rows' offsets in the CSV only once, not in every epoch. So they are found
    # here, outside its timed epoch.
    offsets = disk.row_offsets(table)
    shuffled = replace(partition, mode="shuffled", seed=derive_seed(partition.seed, 1))

    def packing() -> None:
        batches = disk.seek_batches(table, disk.row_offsets(table), partition)
        write_pack(batches, pack, partition, overwrite=True, progress=False)

    def gathered() -> Iterable[Any]:
        # The loader must not shuffle with the seed that the pack was written with. Its first epoch
        # would then read the samples in their stored order, instead of at random.
        return PackedShardDataset(pack).loader(mode="shuffled", seed=shuffled.seed)

    return {
        "packing": (table, packing),
        "sfmgd_csv": (table, lambda: _epoch(settings, disk.seek_batches(table, offsets, shuffled))),
        "sfmgd_pack": (pack, lambda: _epoch(settings, gathered())),
        "fmgd_pack": (pack, lambda: _epoch(settings, PackedShardDataset(pack))),
    }


def _epoch(settings: StudySettings, batches: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """Least squares without autograd, whose overhead would hide the cost of reading."""
    theta = torch.zeros(settings.num_features, dtype=torch.float32)
    for x, y in batches:
        theta.addmv_(x.T, x @ theta - y, alpha=-settings.constant_lr / len(x))
    return theta


def _mean_row(rows: list[Row], cache: str, size: int) -> Row:
    timings = [row for row in rows if (row["cache"], row["num_samples"]) == (cache, size)]
    means: Row = {"cache": cache, "num_samples": size}
    for name in (f"{task}_seconds" for task in ("packing", *_LINES)):
        means |= estimate(name, torch.tensor([row[name] for row in timings if name in row]))
    packings = [row for row in timings if "packing_seconds" in row]
    epochs = [row["packing_seconds"] / row["sfmgd_csv_seconds"] for row in packings]
    return means | estimate("packing_epochs", torch.tensor(epochs))


def _draw(means: list[Row], caches: list[str]) -> Figure:
    figure, (*time_panels, packing_panel) = new_figure(1, len(caches) + 1)
    for panel, cache in zip(time_panels, caches, strict=True):
        title, colour = _CACHES[cache]
        rows = [row for row in means if row["cache"] == cache]
        rows = [row | {"thousands": row["num_samples"] / 1000} for row in rows]
        if panel is not time_panels[0]:
            panel.sharey(time_panels[0])
        for name, style in _LINES.items():
            draw_estimates(panel, rows, "thousands", f"{name}_seconds", markersize=4, **style)
        panel.set(title=title, ylabel="Seconds per epoch", yscale="log")
        style = {"color": colour, "marker": "o", "markersize": 4, "label": title}
        draw_estimates(packing_panel, rows, "thousands", "packing_epochs", **style)
    packing_panel.axhline(_CLAIMED_PACKING_EPOCHS, label="The paper's limit", **REFERENCE_LINE)
    packing_panel.set(title="One-time cost of packing", ylabel="sFMGD epochs on the CSV")
    packing_panel.set_ylim(0, 1.15 * packing_panel.dataLim.ymax)
    packing_panel.legend(frameon=False, loc="lower right")
    for panel in (*time_panels, packing_panel):
        panel.set_xlabel("Samples $N$ (thousands)")
    figure.legend(handles=time_panels[0].lines, loc="outside lower center", ncols=3, frameon=False)
    return figure
