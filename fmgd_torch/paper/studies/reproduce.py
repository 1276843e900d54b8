"""Running studies, and saving what they find."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from fmgd_torch.comparing.records import write_csv, write_run
from fmgd_torch.comparing.style import save_figure
from fmgd_torch.paper.studies import (
    beyond,
    constant_rate,
    convergence,
    dimension,
    glm,
    optimizers,
    sampling_cost,
    schedules,
    stratified,
    theory,
)
from fmgd_torch.paper.studies.captions import caption
from fmgd_torch.paper.studies.report import Report
from fmgd_torch.paper.studies.settings import Study, StudySettings
from fmgd_torch.paper.studies.simulations import Simulations

# Each module lists the `runs` that it needs, and makes a `report` of their errors.
_SIMULATED = {
    "constant-rate": constant_rate,
    "schedules": schedules,
    "convergence": convergence,
    "glm": glm,
    "theory": theory,
    "beyond": beyond,
}
# These draw data of their own.
_SEPARATE = {"stratified": stratified, "optimizers": optimizers, "dimension": dimension}
_CHARACTERS_AN_INCH = 12


def reproduce(
    studies: Sequence[Study], out: Path, settings: StudySettings, *, overwrite: bool, progress: bool
) -> Iterator[tuple[Path, Report]]:
    """Run each study, save it, and yield its folder and report.

    One study writes into `out` itself. Several get a folder each, and share their simulations.
    """
    folders = {study: out / study if len(studies) > 1 else out for study in studies}
    for folder in folders.values():
        _check_folder(folder, overwrite)
    modules = [_SIMULATED[study] for study in folders if study in _SIMULATED]
    runs = [run for module in modules for run in module.runs(settings)]
    simulations = Simulations(settings, runs, progress=progress)
    for study, folder in folders.items():
        started = time.perf_counter()
        if study in _SIMULATED:
            report = _SIMULATED[study].report(simulations)
        elif study in _SEPARATE:
            report = _SEPARATE[study].report(settings, progress=progress)
        else:
            report = sampling_cost.report(settings, folder, progress=progress)
        facts = {"device": str(simulations.device), "seconds": time.perf_counter() - started}
        facts |= report.facts | ({"failures": report.failures} if report.failures else {})
        width = int(_CHARACTERS_AN_INCH * report.figure.get_figwidth())
        report.figure.suptitle(caption(study, width), fontsize="medium")
        save_figure(report.figure, folder / f"{study}.png")
        write_csv(folder / f"{study}.csv", list(report.rows[0]), report.rows)
        # Last, so that a folder with a run.json is complete.
        write_run(folder, asdict(settings), study=study, **facts, summary=report.summary)
        yield folder, report


def _check_folder(folder: Path, overwrite: bool) -> None:
    """Fail now, not after minutes of work."""
    if (folder / "run.json").exists() and not overwrite:
        raise FileExistsError(
            f"{folder} already holds a run. Choose another --out, or add --overwrite."
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(
            f"Results cannot be written to {folder} ({error.strerror}). Choose another --out."
        ) from error
