"""The tables that a printed comparison begins with."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from fmgd_torch.comparing.learning import final_rows
from fmgd_torch.comparing.measures import (
    has_diverged,
    measures_in,
    show_gap,
    show_value,
    title_of,
)
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.records import Row


def last_epoch_table(
    rows: Sequence[Row], settings: Mapping[str, Any], names: Mapping[str, str]
) -> list[str]:
    """Tabulate each method's mean over its finished runs, noting diverged and unfinished ones."""
    epochs, replications = settings["epochs"], settings["replications"]
    measures = measures_in(rows)
    table = [["method", *measures, "seconds", ""]]
    for method in settings["methods"]:
        last = final_rows(rows, method, epochs)
        cells = ["-"] * (len(measures) + 1)
        if last:
            cells = [show_value(fmean(row[name] for row in last), name) for name in measures]
            cells.append(f"{fmean(row['seconds'] for row in last):.2f}")
        failed = [row["epoch"] for row in rows if row["method"] == method and has_diverged(row)]
        notes = []
        if failed:
            notes.append(f"diverged in {len(failed)} of {replications}, from epoch {min(failed)}")
        if unfinished := replications - len(last) - len(failed):
            notes.append(f"unfinished in {unfinished} of {replications}")
        table.append([label_of(method, names), *cells, "; ".join(notes)])
    return [f"After {epochs} epoch(s), mean of {replications} replication(s):", *_aligned(table)]


def verdict_table(verdict: Mapping[str, Any]) -> list[str]:
    """Tabulate each method against the baseline. The table is empty if nothing can be ranked."""
    measure, baseline, names = verdict["measure"], verdict["baseline"], verdict.get("names")
    methods, idle = verdict["methods"], verdict.get("learnt_nothing", [])
    if verdict["target"] is None or len(methods) in (1, len(idle)):
        return []
    gap = "points" if measure == "val_accuracy" else "difference"
    target = show_value(verdict["target"], measure)
    table = [["method", gap, "95% interval", "quality", f"time to {target}", "waiting for data"]]
    for method, facts in methods.items():
        cells = ["-", "-", "diverged"]
        if method == baseline:
            cells = ["", "", "baseline"]
        elif facts["difference"] is not None:
            ends = " to ".join(show_gap(end, measure) for end in facts["interval"] or ())
            unknown = "not ranked" if {method, baseline} <= set(idle) else "cannot tell"
            quality = facts["quality"] or unknown
            cells = [show_gap(facts["difference"], measure), ends or "-", quality]
        reached, share = facts["seconds_to_target"], facts["waiting_share"]
        missed = "not quite" if facts["quality"] == "level" else "not reached"
        cells.append(missed if reached is None else f"{reached:.2f} s")
        table.append([label_of(method, names), *cells, "-" if share is None else f"{share:.0%}"])
    title = f"Beside {label_of(baseline, names)}'s final {title_of(measure)} of {target}:"
    return [title, *_aligned([line if verdict["timed"] else line[:4] for line in table]), ""]


def _aligned(table: list[list[str]]) -> list[str]:
    """The first column is flush left, and the others are flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in table
    ]
