"""The headline table. Seconds and quality are means over the seeds.

A ratio is that of the mean seconds, and its range is over the seeds, whose runs took turns.
"""

import statistics
from collections.abc import Iterable, Iterator, Sequence
from operator import truediv
from pathlib import Path
from typing import Any, get_args

from benchmarks.headline.records import Record, latest_runs
from benchmarks.headline.row import Variant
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
            # The "limit" variant prepares every batch once and then only trains, so it shows the
            # best time that a cache can reach. The "reused" variant reads a pack from an earlier
            # run and skips even that preparation, so it gets no `share_of_limit`.
            limit = {} if variant == "reused" else limit or expert
            yield {
                **{key: first[key] for key in ("row", "title", "variant", "samples", "epochs")},
                **{key: first[key] for key in ("threads", "workers", "measure")},
                "seeds": len(own),
                **_spread("seconds", [run["seconds"] for run in own.values()]),
                **_ratio("speedup", stock, own),
                **_ratio("share_of_limit", limit, own),
                **_spread("quality", [run["quality"] for run in own.values()]),
            }


def _ratio(name: str, above: dict[int, Record], below: dict[int, Record]) -> Record:
    pairs = [(above[seed]["seconds"], below[seed]["seconds"]) for seed in above if seed in below]
    spread = _spread(name, [first / second for first, second in pairs])
    return spread | ({name: truediv(*map(sum, zip(*pairs, strict=True)))} if pairs else {})


def _spread(name: str, values: Sequence[float]) -> Record:
    return {
        name: statistics.fmean(values) if values else None,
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
        "Speedup": with_range("speedup", "{:.2f}×"),
        "Share of the limit": with_range("share_of_limit", "{:.0%}"),
        "Held out": f"{line['measure']} {with_range('quality', '{:.4f}')}".strip(),
    }
