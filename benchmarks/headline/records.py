"""Finished runs, one JSON object a line, so that the benchmark can stop and go on."""

import json
from pathlib import Path
from typing import Any

from fmgd_torch.utils.files import replacing

Record = dict[str, Any]


def read(path: Path) -> list[Record]:
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return [json.loads(line) for line in lines]


def append(path: Path, record: Record) -> None:
    lines = [json.dumps(each) + "\n" for each in [*read(path), record]]
    # The file is replaced as a whole, so that a killed run cannot leave half a line.
    with replacing(path) as scratch:
        scratch.write_text("".join(lines), encoding="utf-8")


def latest_runs(folder: Path) -> dict[tuple[str, str, int], Record]:
    return {(run["row"], run["variant"], run["seed"]): run for run in read(folder / "runs.jsonl")}
