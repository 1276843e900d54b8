from dataclasses import dataclass

from tyro.conf import Positional


@dataclass(frozen=True)
class VerifyCommand:
    """Check every byte of a pack against its checksums, and name each damaged shard."""

    pack: Positional[str]
    """The pack's folder or URL."""
    progress: bool = True
    """Show progress on stderr."""

    def run(self) -> None:
        from fmgd_torch.packs.reading.reports import verify

        print(verify(self.pack, progress=self.progress))
