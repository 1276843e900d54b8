"""Making a pack appear whole or not at all.

Shards are written in a hidden folder beside the destination. A new pack is then one rename.
An old one is replaced by moving the shards in under unused names and then swapping the manifest,
so that at every moment the destination is a whole pack.
"""

import errno
import filecmp
import os
import re
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from filelock import BaseFileLock

from fmgd_torch.errors import PackError
from fmgd_torch.packs.format.manifest import FORMAT, INDEX_NAME, MANIFEST_NAME, SHARD_NAME, Manifest
from fmgd_torch.packs.reading.local import LocalFolder
from fmgd_torch.packs.writing.locking import acquire, release
from fmgd_torch.utils.files import StrPath, flush_to_disk, replacing

# If another process is writing the same pack, a writer without `reuse=True` waits this long for the
# lock, and then raises `PackBusyError`.
LOCK_WAIT_SECONDS = 10
# Windows cannot rename, replace or delete what a reader or a virus scanner has open or mapped.
# These are the pauses, in seconds, before each further try.
_OPEN_FILE_PAUSES = (0.05, 0.2, 0.75, 2)
# These names are ignored in a pack's folder. File systems and file browsers leave such files
# behind, and so does our own unfinished work.
_LITTER = re.compile(
    r"\.(_|nfs|smb|fuse_hidden|Trash|(.*\.)?partial).*"
    r"|\.DS_Store|\.directory|\.ipynb_checkpoints|Thumbs\.db|desktop\.ini|@eaDir|lost\+found"
)


class Stage:
    """The hidden folder of an unfinished pack. One rank locks it, and all may write shards."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.destination = path.resolve()
        self.workspace = scratch_folder(self.destination) / f".{self.destination.name}.partial"
        self.folder = self.workspace / "pack"
        self.receipts = self.workspace / "receipts"
        self.notes_path = self.workspace / "notes.json"
        self._suffix = _unused_suffix(self.destination)
        self._lock: BaseFileLock | None = None

    def lock(self, *, overwrite: bool, patience: float = 1e9) -> None:
        check_destination(self.path, overwrite)
        self._lock = acquire(self.workspace / "lock", self.destination, patience)
        try:
            check_destination(self.path, overwrite)  # Another packer may have just finished.
        except BaseException:
            self.unlock()
            raise
        self._suffix = _unused_suffix(self.destination)

    def unlock(self) -> None:
        if self._lock is not None:
            lock, self._lock = self._lock, None
            release(lock)

    @property
    def is_locked(self) -> bool:
        return self._lock is not None

    def clear(self) -> None:
        # A later writer resumes an unfinished pack only if it finds the notes file. That file is
        # deleted first, so that an interruption here cannot leave a half-deleted pack to be
        # resumed.
        self.notes_path.unlink(missing_ok=True)
        for folder in (self.receipts, self.folder):
            shutil.rmtree(folder, ignore_errors=True)

    def shard_path(self, number: int) -> Path:
        return self.folder / f"{number:05d}{self._suffix}.safetensors"

    def receipt_path(self, number: int) -> Path:
        return self.receipts / f"{number}.json"

    def publish(self, manifest: Manifest) -> None:
        """Put the pack in place. The manifest names its shards as they are in `folder`."""
        named = self._named(manifest)
        # While it is being written, a shard is named after the number of its first batch. Now the
        # shards are renamed to 0, 1, 2 and so on. A shard's new number is never higher than its old
        # one, so renaming them in order cannot overwrite a shard that has yet to be renamed.
        for shard, renamed in zip(manifest.shards, named.shards, strict=True):
            _rename(self.folder / shard.file, self.folder / renamed.file)
        files = named.files()
        for name, data in files.items():
            (self.folder / name).write_bytes(data)
            flush_to_disk(self.folder / name)
        if not self.destination.exists():
            _sync_folder(self.folder)
            _rename(self.folder, self.destination)
            _sync_folder(self.destination.parent)
            return
        names = [*(shard.file for shard in named.shards), *files]
        unwanted = {match[0] for match in _data_files(self.destination)} - {*names}
        # The data files are moved and synced before the manifest, so that even after a power cut
        # the manifest names only files that exist.
        for step in (names[:-1], names[-1:]):
            for name in step:
                _move(self.folder / name, self.destination / name)
            _sync_folder(self.destination)
        for name in unwanted:
            # Windows cannot delete a file that a reader has open. The next writer of this pack
            # removes it.
            with suppress(PermissionError):
                (self.destination / name).unlink(missing_ok=True)

    def _named(self, new: Manifest) -> Manifest:
        """Return the manifest with the files' final names.

        If the new pack equals the old one, it keeps the old names, so that readers can carry on.
        """
        names = [self.shard_path(number).name for number in range(len(new.shards))]
        index_file = f"index{self._suffix}.safetensors"
        with suppress(FileNotFoundError, PackError):
            old = LocalFolder(self.destination).read_manifest()
            checksums = [[shard.header_checksum for shard in pack.shards] for pack in (old, new)]
            if checksums[0] == checksums[1] and old.partition == new.partition:
                names, index_file = [shard.file for shard in old.shards], old.index_file
        shards = [replace(shard, file=name) for shard, name in zip(new.shards, names, strict=True)]
        return replace(new, shards=shards, index_file=index_file)


def scratch_folder(destination: Path) -> Path:
    """Return a folder on the pack's file system: its parent if possible, and else the pack."""
    inside = os.path.ismount(destination) or not os.access(destination.parent, os.W_OK)
    return destination if inside and destination.is_dir() else destination.parent


def _rename(source: Path, target: Path) -> None:
    """Rename a file or a folder, and wait a little if Windows refuses because it is open."""
    for pause in _OPEN_FILE_PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            if target.is_file() and filecmp.cmp(source, target, shallow=False):
                return  # The open file has the same contents, so it need not be replaced.
            time.sleep(pause)
    source.replace(target)


def _move(source: Path, target: Path) -> None:
    try:
        _rename(source, target)
    except OSError as error:
        # EXDEV means that the target is on another mount, so the file has to be copied. This
        # happens with a bind mount, which `scratch_folder` cannot recognise.
        if error.errno != errno.EXDEV:
            raise
        with replacing(target) as scratch:
            shutil.copyfile(source, scratch)
        source.unlink()


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def local_path(path: StrPath) -> Path:
    if isinstance(path, str) and "://" in path:
        raise ValueError(f"Cannot write to {path}. Pack into a local folder, then upload it.")
    return Path(path).expanduser()


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse a place that holds anything but a pack, and a pack unless `overwrite`."""
    if not path.exists():
        return
    if not path.is_dir():
        raise FileExistsError(f"{path} is a file, and a pack is a folder. Choose another path.")
    names = {entry.name for entry in path.iterdir() if not _LITTER.fullmatch(entry.name)}
    pack_names = {name for name in names if name == MANIFEST_NAME or _data_name(name)}
    if not any(_bears_our_mark(path / name) for name in pack_names):
        pack_names = set()
    if foreign := sorted(names - pack_names):
        raise FileExistsError(
            f"{path} holds files that are not a pack's, such as {foreign[0]!r}, and is never "
            "overwritten. Choose a new or empty folder."
        )
    if MANIFEST_NAME in names and not overwrite:
        raise FileExistsError(
            f"{path} already holds a pack. Replace it with overwrite=True (--overwrite), "
            "reuse it while it is up to date with pack(reuse=True), or choose another path."
        )


def _bears_our_mark(path: Path) -> bool:
    with suppress(FileNotFoundError):  # Another packer may be removing an old shard.
        if path.is_file():
            with path.open("rb") as file:
                return f'"{FORMAT}"'.encode() in file.read(256)
    return False


def _data_files(folder: Path) -> list[re.Match[str]]:
    """The names of its shards and indexes, each with its generation as group 1."""
    names = [path.name for path in folder.glob("*")]
    return [match for name in names if (match := _data_name(name))]


def _data_name(name: str) -> re.Match[str] | None:
    return SHARD_NAME.fullmatch(name) or INDEX_NAME.fullmatch(name)


def _unused_suffix(destination: Path) -> str:
    generations = [int(match[1] or 0) for match in _data_files(destination)]
    return f"-{max(generations) + 1}" if generations else ""
