"""`fmgd fit`."""

import dataclasses
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro

from fmgd_torch.datasets.tables.options import TableOptions


@dataclass(frozen=True)
class FitCommand:
    """Fit a linear, logistic or Poisson model to a table, and print it with standard errors.

    Example: fmgd fit visits.csv --target visits --family poisson
    """

    table: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="TABLE")]
    """A CSV file, gzipped or not, a Parquet file, or a pack."""
    family: Literal["linear", "logistic", "poisson"] = "linear"
    """The model."""
    reading: TableOptions = dataclasses.field(default_factory=TableOptions)
    json: tyro.conf.FlagCreatePairsOff[bool] = False
    """Print JSON in place of a summary."""
    out: Path | None = None
    """Also save the fit to this JSON file."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace that file if it exists."""
    batch_size: int = 100
    """The rows in a batch. A pack keeps its own batches."""
    epochs: int = 20
    """The most FMGD epochs to run before Newton steps finish the fit."""
    seed: int = 0
    """Decides the batches."""
    device: str = "cpu"
    """Where to compute: cpu, cuda or auto."""
    progress: bool = True
    """Show progress on stderr."""

    def run(self) -> None:
        self._check_out()
        from fmgd_torch.glm.fitting.fit import fit

        result = fit(
            self.table,
            family=self.family,
            batch_size=self.batch_size,
            epochs=self.epochs,
            seed=self.seed,
            device=self.device,
            progress=self.progress,
            **dataclasses.asdict(self.reading),
        )
        text = json.dumps(result.to_dict(), indent=2) if self.json else str(result)
        # The output's encoding may lack some letters of a column's name, so those are escaped.
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
        if self.out is not None:
            result.save(self.out)
        if not result.converged:
            sys.exit(1)

    def _check_out(self) -> None:
        if self.out is None or not self.out.exists():
            return
        if self.out.is_dir() or self.out.resolve() == Path(self.table).resolve():
            raise ValueError(f"--out {self.out} is a folder or the table. Name a JSON file.")
        if not self.overwrite:
            raise FileExistsError(f"{self.out} exists. Add --overwrite, or choose another name.")
