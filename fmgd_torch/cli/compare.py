from dataclasses import dataclass, field
from pathlib import Path

from fmgd_torch.demo.config import DemoConfig


@dataclass(frozen=True)
class CompareCommand:
    """Draw FMGD, sFMGD and SMGD loss curves on the paper's generated regression."""

    out: Path = Path("runs/compare")
    """The folder for curves and checkpoints."""
    config: Path | None = None
    """A TOML file of settings. Flags win over it."""
    overwrite: bool = False
    """Delete the run in --out and start again."""
    progress: bool = True
    """Show progress on stderr."""
    settings: DemoConfig = field(default_factory=DemoConfig)

    def run(self) -> None:
        from fmgd_torch.comparing.checkpoints import offering_overwrite
        from fmgd_torch.demo.regression import run_demo

        with offering_overwrite():
            result = run_demo(
                self.out, self.settings, progress=self.progress, overwrite=self.overwrite
            )
        print(f"{result}\nFigure: {self.out / 'curves.png'}")
