import sys
from dataclasses import dataclass, field
from pathlib import Path

from tyro.conf import Positional

from fmgd_torch.datasets.tables.options import TableOptions


@dataclass(frozen=True)
class PackCommand:
    """Pack photos or a table into fixed, shuffled batches."""

    source: Positional[Path]
    """A folder or zip of photos, or a CSV or Parquet file."""
    dest: Positional[Path]
    """The pack to make."""
    batch_size: int = 100
    """Samples in a batch."""
    seed: int = 0
    """Decides the batches."""
    overwrite: bool = False
    """Replace a pack at DEST."""
    batches_per_shard: int | None = None
    """Batches in each file. By default a file has about 32 MiB."""
    side: int = 128
    """Photos are resized to this many pixels square."""
    num_workers: int | None = None
    """Processes that decode photos. By default one for each core, up to 8."""
    progress: bool = True
    """Show progress on stderr."""
    table: TableOptions = field(default_factory=TableOptions)
    """For tables only."""

    def run(self) -> None:
        from fmgd_torch.datasets.photos.archive import is_archive
        from fmgd_torch.packs.reading.reports import describe

        if not self.source.exists():
            raise FileNotFoundError(f"{self.source} does not exist. Give photos or a table.")
        if self.source.is_dir() or is_archive(self.source.name):
            self._pack_photos()
        else:
            self._pack_table()
        print(describe(str(self.dest)))

    def _pack_photos(self) -> None:
        from fmgd_torch.datasets.photos.finding import find_photos
        from fmgd_torch.datasets.photos.packing import pack_photos
        from fmgd_torch.datasets.photos.spool import describe_skipped
        from fmgd_torch.utils.devices import default_workers

        if self.table != TableOptions():
            raise ValueError(f"{self.source} is read as photos, so leave out the table options.")
        photos = find_photos(self.source)
        photos.announce("Or move what is no class out of the folder.")
        packed = pack_photos(
            photos,
            self.dest,
            side=self.side,
            batch_size=self.batch_size,
            seed=self.seed,
            num_workers=default_workers() if self.num_workers is None else self.num_workers,
            overwrite=self.overwrite,
            batches_per_shard=self.batches_per_shard,
            progress=self.progress,
        )
        if packed.metadata["skipped"]:
            print(describe_skipped(packed.metadata["skipped"], most=10), file=sys.stderr)

    def _pack_table(self) -> None:
        from fmgd_torch.datasets.tables.packing import pack_table

        pack_table(
            self.source,
            self.dest,
            self.table,
            batch_size=self.batch_size,
            seed=self.seed,
            overwrite=self.overwrite,
            batches_per_shard=self.batches_per_shard,
            progress=self.progress,
        )
