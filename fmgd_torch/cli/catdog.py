from dataclasses import dataclass, field
from pathlib import Path

from fmgd_torch.paper.catdog.config import MICROSOFT_URL, CatDogConfig


@dataclass(frozen=True)
class CatDogCommand:
    """Draw FMGD, sFMGD and SMGD curves on photos. Run it again to continue, or to add --epochs."""

    data: Path | None = None
    """A folder or zip: class folders, with or without train and validation, or cat.0.jpg names."""
    download: bool = False
    """Fetch Microsoft's cats and dogs (825 MB) to --data, or to data/catdog.zip, if absent."""
    url: str = MICROSOFT_URL
    """What --download fetches."""
    out: Path = Path("runs/catdog")
    """The folder for curves and checkpoints."""
    cache: Path | None = None
    """The folder for the packed photos, which runs can share. By default OUT/packs."""
    config: Path | None = None
    """A TOML file of settings, or a shipped one's name, such as catdog_quick. Flags win over it."""
    overwrite: bool = False
    """Delete the run in --out and start again."""
    progress: bool = True
    """Show progress on stderr."""
    settings: CatDogConfig = field(default_factory=CatDogConfig)

    def run(self) -> None:
        if self.data is None and not self.download:
            raise ValueError("Give a folder or zip of photos as --data, or add --download.")
        if self.data and not self.download and not self.data.exists():
            raise FileNotFoundError(
                f"--data {self.data} does not exist. Give a folder or zip of photos, or add "
                "--download."
            )
        from fmgd_torch.comparing.checkpoints import offering_overwrite
        from fmgd_torch.paper.catdog.run import run_catdog

        data = self.data or Path("data/catdog.zip")
        if self.download and (data.is_dir() or data.suffix.lower() != ".zip"):
            data /= "catdog.zip"
        url = self.url if self.download else None
        cache = self.cache or self.out / "packs"
        with offering_overwrite():
            result = run_catdog(
                data, self.out, cache, self.settings, url, self.progress, self.overwrite
            )
        if result:
            print(f"Figure: {self.out / 'curves.png'}\n{result}")
