"""`fmgd reproduce`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

import tyro

from fmgd_torch.cli.config_file import find_config, load_config
from fmgd_torch.paper.studies.settings import Study, StudySettings
from fmgd_torch.paper.studies.unused_settings import check_use


@dataclass(frozen=True)
class ReproduceCommand:
    """Run the paper's regression studies. Each writes a figure, a CSV and run.json."""

    studies: tyro.conf.Positional[tuple[Literal[Study, "all"], ...]]
    """Which studies to run. After an interruption, the same command runs those that are left."""
    out: Path = Path("runs/reproduce")
    """The folder for the results. Several studies get a folder each inside it."""
    config: Path | None = None
    """A TOML file of settings, or a shipped one's name. Flags win over it."""
    overwrite: bool = False
    """Replace the results of an earlier run."""
    progress: bool = True
    """Show progress on stderr."""
    settings: StudySettings = field(default_factory=StudySettings)

    def run(self) -> None:
        known = get_args(Study)
        studies = [study for study in known if study in self.studies or "all" in self.studies]
        if not studies:
            raise ValueError(f"Name a study: {', '.join(known)}, or all.")
        base = self.config and load_config(find_config(self.config), StudySettings)
        check_use(studies, self.settings, base or StudySettings())

        from fmgd_torch.paper.studies.captions import caption
        from fmgd_torch.paper.studies.reproduce import reproduce

        failures = []
        reports = reproduce(
            studies, self.out, self.settings, overwrite=self.overwrite, progress=self.progress
        )
        for study, folder, report in reports:
            print(caption(study, 100, report.note))
            print(f"{report.table()}\nSaved in {folder}\n", flush=True)
            failures += report.failures
        print("In tables, ± is one standard error. In figures, bands and bars reach two.")
        if failures:
            raise ValueError(f"{' '.join(failures)} The other results are saved.")
