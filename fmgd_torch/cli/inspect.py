from dataclasses import dataclass

from tyro.conf import Positional


@dataclass(frozen=True)
class InspectCommand:
    """Describe a pack."""

    pack: Positional[str]
    """The pack's folder or URL."""

    def run(self) -> None:
        from fmgd_torch.packs.reading.reports import describe

        print(describe(self.pack))
