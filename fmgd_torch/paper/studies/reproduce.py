"""Running studies, and saving what they find."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from fmgd_torch.comparing.checkpoints import saved_run
from fmgd_torch.comparing.records import write_csv, write_run
from fmgd_torch.comparing.style import save_figure
from fmgd_torch.datasets.even_batches import tell_if_evened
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
from fmgd_torch.utils.checks import differences

# These studies share one set of simulations. Each module's `runs` lists the runs that it needs, and
# its `report` summarises their errors.
_SIMULATED = {
    "constant-rate": constant_rate,
    "schedules": schedules,
    "convergence": convergence,
    "glm": glm,
    "theory": theory,
    "beyond": beyond,
}
# These studies generate their own data, so they share no simulations.
_SEPARATE = {"stratified": stratified, "optimizers": optimizers, "dimension": dimension}
_CHARACTERS_AN_INCH = 12


def reproduce(
    studies: Sequence[Study], out: Path, settings: StudySettings, *, overwrite: bool, progress: bool
) -> Iterator[tuple[Study, Path, Report]]:
    """Run and save each study that an interrupted call has not already finished.

    One study writes into `out` itself. Several get a folder each, and share their simulations.
    """
    folders = {study: out / study if len(studies) > 1 else out for study in studies}
    if not overwrite:
        folders = _unfinished(folders, out, settings)
    for folder in folders.values():
        _check_writable(folder)
    modules = [_SIMULATED[study] for study in folders if study in _SIMULATED]
    runs = [run for module in modules for run in module.runs(settings)]
    simulations = Simulations(settings, runs, progress=progress)
    if set(folders) - {"sampling-cost"}:
        tell_if_evened(simulations.partition("fmgd", 0), settings.batch_size)
    for study, folder in folders.items():
        started = time.perf_counter()
        if study in _SIMULATED:
            report = _SIMULATED[study].report(simulations)
            note = simulations.divergence_note(_SIMULATED[study].runs(settings))
            report = replace(report, note=note)
        elif study in _SEPARATE:
            report = _SEPARATE[study].report(settings, progress=progress)
        else:
            report = sampling_cost.report(settings, folder, progress=progress)
        facts = {"device": str(simulations.device), "seconds": time.perf_counter() - started}
        facts |= report.facts | ({"failures": report.failures} if report.failures else {})
        facts |= {"note": report.note} if report.note else {}
        width = int(_CHARACTERS_AN_INCH * report.figure.get_figwidth())
        title = caption(study, width, report.note, of_figure=True)
        report.figure.suptitle(title, fontsize="medium")
        save_figure(report.figure, folder / f"{study}.png")
        write_csv(folder / f"{study}.csv", list(report.rows[0]), report.rows)
        # run.json is written last, so that a folder that has one is complete.
        write_run(folder, asdict(settings), study=study, **facts, summary=report.summary)
        yield study, folder, report


def _unfinished(
    folders: dict[Study, Path], out: Path, settings: StudySettings
) -> dict[Study, Path]:
    """The studies that have no results yet. The others' must be from these settings."""
    done = {study: run for study, folder in folders.items() if (run := saved_run(folder))}
    if len(done) == len(folders):
        raise FileExistsError(
            f"{out} already holds a run. Choose another --out, or add --overwrite."
        )
    # A study may be continued on another device, so the saved `device` is replaced by the present
    # one before the settings are compared. A setting that is missing from the saved run, because an
    # earlier release wrote it, is taken to have its default value.
    defaults, wanted = (json.loads(json.dumps(asdict(s))) for s in (StudySettings(), settings))
    for study, run in done.items():
        if changed := differences(defaults | run["settings"] | {"device": settings.device}, wanted):
            raise FileExistsError(
                f"{folders[study]} holds a run with other settings: {changed}. Use those to go "
                "on, choose another --out, or add --overwrite."
            )
    if done:
        print(f"Already finished in {out}: {', '.join(done)}.", file=sys.stderr)
    return {study: folder for study, folder in folders.items() if study not in done}


def _check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written now, and not after minutes of work."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(
            f"Results cannot be written to {folder} ({error.strerror}). Choose another --out."
        ) from error
