"""The curves in a run's folder, written out and read back."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fmgd_torch.comparing.checkpoints import read_histories, saved_run
from fmgd_torch.comparing.measures import columns_of
from fmgd_torch.comparing.records import Row, as_text, with_name_as_text, write_csv
from fmgd_torch.utils.files import latest

_STEP_COLUMNS = ("step", "lr")
_WHOLE_NUMBERS = ("replication", "epoch", "step")


def write_curves(folder: Path, rows: Sequence[Row], step_rows: Sequence[Row]) -> dict[str, int]:
    """Write `curves.csv` and `steps.csv`. Returns their numbers of rows, for `run.json`."""
    columns = [name for name in (rows or step_rows)[0] if name not in _STEP_COLUMNS]
    write_csv(folder / "curves.csv", columns, map(with_name_as_text, rows))
    steps = folder / "steps.csv"
    if step_rows:
        write_csv(steps, [*columns, *_STEP_COLUMNS], map(with_name_as_text, step_rows))
    elif steps.is_file() and steps.read_bytes().startswith(b"method,replication,epoch,"):
        steps.unlink()  # The file is left over from the result that this one replaces.
    return {"curves.csv": len(rows), "steps.csv": len(step_rows)}


def read_run(folder: Path) -> tuple[dict[str, Any], list[Row], list[Row]]:
    """The contents of `run.json`, the rows, and the step rows."""
    if not folder.is_dir() or (run := saved_run(folder)) is None:
        raise FileNotFoundError(
            f"{folder} is not a folder with a run.json. Pass the folder that was given as out=, "
            "--out or to save()."
        )
    settings = run["settings"]
    if "model" not in settings:
        raise ValueError(
            f"{folder} holds another command's results, and no comparison. Pass a folder of "
            "compare, `fmgd compare` or `fmgd catdog`."
        )
    if "diverged" in run:
        counts = run.get("row_counts") or {"curves.csv": _rows_when_finished(run), "steps.csv": 0}
        rows, step_rows = (
            _read_rows(latest(folder / name), counts[name], settings)
            for name in ("curves.csv", "steps.csv")
        )
    else:  # The run is still training or was killed, so only its checkpoints are up to date.
        histories = read_histories(folder).values()
        rows = [row for history in histories for row in history.rows]
        step_rows = [row for history in histories for row in history.step_rows]
    if not rows and not step_rows:
        raise ValueError(f"{folder} holds a run that has not finished an epoch yet. Continue it.")

    def place(row: Row) -> tuple[int, ...]:
        method = settings["methods"].index(row["method"])
        return row["replication"], method, row["epoch"], row.get("step", 0)

    return run, sorted(rows, key=place), sorted(step_rows, key=place)


def _rows_when_finished(run: Mapping[str, Any]) -> int:
    """Count a finished run's rows. Release 0.3.0 saved no count, but wrote only finished runs."""
    settings = run["settings"]
    planned = len(settings["methods"]) * settings["replications"] * settings["epochs"]
    return planned - sum(settings["epochs"] - row["epoch"] for row in run["diverged"])


def _read_rows(path: Path, count: int, settings: Mapping[str, Any]) -> list[Row]:
    if not count:
        return []
    methods = {as_text(name): name for name in settings["methods"]}
    methods |= {name: name for name in settings["methods"]}
    try:
        text = path.read_bytes().decode("utf-8-sig")
        header, *lines = filter(None, csv.reader(io.StringIO(text, newline="")))
        if missing := [name for name in _columns(path, settings) if header.count(name) != 1]:
            raise ValueError(f"it needs one column named {missing[0]!r}")
        if len(lines) != count:
            raise ValueError(f"it has {len(lines)} rows, and should have {count}")
        if not text.endswith(("\n", "\r")):
            raise ValueError("its last line may be cut short")
        return [_parsed(header, line, methods) for line in lines]
    except (FileNotFoundError, ValueError, csv.Error) as error:
        raise ValueError(
            f"{path} is not as the run wrote it: {str(error)[:200]}. Restore the file, or repeat "
            "the run's call, which writes it again from the checkpoints."
        ) from error


def _columns(path: Path, settings: Mapping[str, Any]) -> list[str]:
    measures = columns_of(bool(settings.get("validation")), settings.get("metrics") or ())
    columns = ["method", "replication", "epoch", "seconds", *measures]
    return [*columns, *_STEP_COLUMNS] if path.name.startswith("steps") else columns


def _parsed(header: Sequence[str], line: Sequence[str], methods: Mapping[str, str]) -> Row:
    if len(line) != len(header):
        raise ValueError(f"a row has {len(line)} cells under {len(header)} names")
    row: Row = dict(zip(header, line, strict=True))
    for name, cell in row.items():
        if name == "method":
            if cell not in methods:
                raise ValueError(f"{cell!r} is none of the run's methods")
            row[name] = methods[cell]
        elif name == "val_accuracy" and not cell:
            row[name] = None
        else:
            row[name] = int(cell) if name in _WHOLE_NUMBERS else float(cell)
    return row
