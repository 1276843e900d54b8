"""Local copies of a remote pack's shards, shared by the processes of a machine."""

import re
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from filelock import FileLock
from xxhash import xxh3_64_hexdigest

from fmgd_torch.errors import PackError
from fmgd_torch.packs.format.manifest import ShardEntry
from fmgd_torch.packs.reading.local import LocalFile, close_last_file
from fmgd_torch.packs.reading.read_ahead import read_each
from fmgd_torch.packs.reading.remote import RemoteFolder
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.reading.tensor import File
from fmgd_torch.utils.files import StrPath
from fmgd_torch.warnings import CacheWarning, warn

_OUR_FILE = re.compile(r"([0-9-]+\.[0-9a-f]{16})\.(safetensors|partial|lock)")


class ShardCache:
    """Each URL has a folder of its own, and a copy is named for the checksum of what it holds.

    Attributes:
        failure: Why a copy could not be written. No more are tried after that.
    """

    def __init__(self, folder: StrPath, store: RemoteFolder, shards: list[ShardEntry]) -> None:
        self._store, self._warned = store, False
        self._folder = Path(folder).expanduser().absolute() / _digest(store.location)
        self.failure: str | None = None
        if self._folder.parent.is_file():
            raise NotADirectoryError(f"cache={str(folder)!r} is a file. Give a folder.")
        sizes = accumulate((shard.batches for shard in shards), initial=0)
        self._first_batches = dict(zip(shards, sizes, strict=False))
        current = {self._path(shard).stem for shard in shards}
        with suppress(OSError):
            for path in self._folder.iterdir():
                if (ours := _OUR_FILE.fullmatch(path.name)) and ours[1] not in current:
                    path.unlink(missing_ok=True)  # The file is from an older version of the pack.

    def lacks(self, shard: ShardEntry) -> bool:
        try:
            return not self._path(shard).is_file()
        except OSError:
            return True

    def open(self, shard: ShardEntry) -> File:
        """The copy, which is fetched if need be, or else the remote file."""
        self.fetch(shard)
        if not (self.failure and self.lacks(shard)):
            return LocalFile(self._path(shard), shard.bytes, str(self._path(shard)))
        if not self._warned:
            self._warned = True
            warn(
                f"The cache {self._folder.parent} cannot be written ({self.failure}), so the rest "
                f"of {self._store.location} is streamed, in every epoch. Give cache= a folder "
                "that you can write to, with room for the pack.",
                CacheWarning,
            )
        return self._store.open(shard)

    def fetch(self, shard: ShardEntry) -> None:
        if self.failure or not self.lacks(shard):
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._lock(shard):
                if self.lacks(shard) and not self.failure:
                    self._download(shard)
        except OSError as error:
            # The remote store raises PackErrors, so an OSError means that the local copy cannot be
            # written.
            self.failure = error.strerror or str(error)

    def discard_if_damaged(self, shard: ShardEntry) -> None:
        """Delete the local copy if it is still damaged. Another process may have replaced it."""
        with suppress(OSError), self._lock(shard):
            try:
                self._check(self._path(shard), shard, shard.file)
            except PackError:
                self._path(shard).unlink()

    def _download(self, shard: ShardEntry) -> None:
        remote, partial = self._store.open(shard), self._path(shard).with_suffix(".partial")
        starts = range(0, shard.bytes, remote.run_bytes)
        try:
            with partial.open("wb") as file:
                for data in read_each(
                    lambda start: remote.read(start, min(start + starts.step, shard.bytes)),
                    starts,
                    at_once=True,
                ):
                    file.write(data.data)
            self._check(partial, shard, remote.name)
            partial.replace(self._path(shard))
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, shard: ShardEntry) -> Path:
        return (
            self._folder / f"{Path(shard.file).stem}.{_digest(shard.header_checksum)}.safetensors"
        )

    def _lock(self, shard: ShardEntry) -> FileLock:
        # The operating system releases this lock if its holder dies, so it cannot go stale.
        return FileLock(self._path(shard).with_suffix(".lock"))

    def _check(self, path: Path, shard: ShardEntry, name: str) -> None:
        try:
            Shard(LocalFile(path, shard.bytes, name), shard, self._first_batches[shard]).check()
        finally:
            close_last_file()  # Windows neither renames nor deletes an open file.


def _digest(text: object) -> str:
    """Return a hash of any text that is safe to use in a file name."""
    return xxh3_64_hexdigest(str(text).encode())
