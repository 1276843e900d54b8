"""The headline table. Every ratio is between two runs of one seed.

Times and ratios are medians, since a shared machine slows a run now and then. Quality is a mean.
"""

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from benchmarks.headline.records import Record, latest_runs
from benchmarks.headline.timing import Variant
from benchmarks.report import markdown
from fmgd_torch.comparing.records import write_csv


def report(folder: Path) -> str:
    """Write headline.csv, and return the table as Markdown."""
    lines = list(summarise(latest_runs(folder).values()))
    if not lines:
        raise SystemExit(f"There are no runs in {folder}. Start them with `run`, or give --out.")
    write_csv(folder / "headline.csv", list(lines[0]), lines)
    return markdown([_cells(line) for line in lines])


def summarise(runs: Iterable[Record]) -> Iterator[Record]:
    rows: dict[str, dict[str, dict[int, Record]]] = {}
    for run in runs:
        rows.setdefault(run["row"], {}).setdefault(run["variant"], {})[run["seed"]] = run
    for variants in rows.values():
        for variant in filter(variants.__contains__, get_args(Variant)):
            own = variants[variant]
            first, *_ = own.values()
            stock, expert, limit = (variants.get(name, {}) for name in ("stock", "expert", "limit"))
            qualities = [run["quality"] for run in own.values() if run["quality"] is not None]
            yield {
                **{key: first[key] for key in ("row", "title", "variant", "samples", "epochs")},
                **{key: first[key] for key in ("threads", "workers", "measure")},
                "seeds": len(own),
                **_spread("seconds", [run["seconds"] for run in own.values()]),
                **_spread("speedup", _ratios(stock, own)),
                **_spread("over_expert", _ratios(own, expert)),
                **_spread("slice_of_limit", _ratios(limit, own)),
                **_spread("quality", qualities, statistics.fmean),
            }


def _ratios(above: dict[int, Record], below: dict[int, Record]) -> list[float]:
    return [above[seed]["seconds"] / below[seed]["seconds"] for seed in above if seed in below]


def _spread(
    name: str, values: Sequence[float], centre: Callable[..., float] = statistics.median
) -> dict[str, float | None]:
    return {
        name: centre(values) if values else None,
        f"{name}_low": min(values, default=None),
        f"{name}_high": max(values, default=None),
    }


def _cells(line: Record) -> dict[str, Any]:
    def cell(name: str, form: str) -> str:
        return "" if line[name] is None else form.format(line[name])

    def with_range(name: str, form: str) -> str:
        low, high = cell(f"{name}_low", form), cell(f"{name}_high", form)
        return cell(name, form) + (f" ({low}–{high})" if low != high else "")

    return {
        "Work": f"{line['title']}, {line['epochs']} epochs",
        "Variant": line["variant"],
        "Workers": line["workers"],
        "Seeds": line["seeds"],
        "Seconds": cell("seconds", "{:.1f}"),
        "Sooner than stock": with_range("speedup", "{:.2f}×"),
        "Time over the expert's": cell("over_expert", "{:.2f}"),
        "Share of the limit": cell("slice_of_limit", "{:.0%}"),
        "Held out": f"{line['measure']} {with_range('quality', '{:.4f}')}".strip(),
    }
