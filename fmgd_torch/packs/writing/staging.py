"""Making a pack appear whole or not at all.

Shards are written in a hidden folder beside the destination. A new pack is then one rename.
An old one is replaced by moving the shards in under unused names and then swapping the manifest,
so that at every moment the destination is a whole pack.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from fmgd_torch.files import flush_to_disk
from fmgd_torch.packs.format.manifest import FORMAT, MANIFEST_NAME, SHARD_NAME, Manifest

# The workers of a killed packer hold its lock until they notice, which takes up to 5 seconds.
LOCK_WAIT_SECONDS = 10
_FILE_BROWSER_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Stage:
    folder: Path
    destination: Path
    suffix: str

    def shard_path(self, number: int) -> Path:
        return self.folder / f"{number:05d}{self.suffix}.safetensors"

    def publish(self, manifest: Manifest) -> None:
        (self.folder / MANIFEST_NAME).write_bytes(manifest.encode())
        flush_to_disk(self.folder / MANIFEST_NAME)
        with suppress(OSError):
            self.destination.rmdir()  # Succeeds only if it is empty.
        if not self.destination.exists():
            self.folder.rename(self.destination)
            return
        old_shards = _shards_in(self.destination)
        for name in [*(shard.file for shard in manifest.shards), MANIFEST_NAME]:
            (self.folder / name).replace(self.destination / name)
        for shard in old_shards:
            shard.unlink()


@contextmanager
def staging(destination: Path, overwrite: bool) -> Iterator[Stage]:
    """Hold the right to write a pack, and clear up whatever happens."""
    check_destination(destination, overwrite)
    destination = destination.resolve()
    workspace = destination.with_name(f".{destination.name}.partial")
    lock = _acquire(workspace / "lock", destination)
    try:
        check_destination(destination, overwrite)  # Another packer may have just finished.
        shutil.rmtree(workspace / "pack", ignore_errors=True)  # Left by a killed packer.
        (workspace / "pack").mkdir()
        yield Stage(workspace / "pack", destination, _unused_suffix(destination))
    finally:
        shutil.rmtree(workspace / "pack", ignore_errors=True)
        with suppress(OSError):
            (workspace / "lock").unlink()
        lock.release()
        with suppress(OSError):
            workspace.rmdir()


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse a place that holds anything but a pack, and a pack unless `overwrite`."""
    if not path.exists():
        return
    if not path.is_dir():
        raise FileExistsError(f"{path} is a file, and a pack is a folder. Choose another path.")
    names = {entry.name for entry in path.iterdir()} - _FILE_BROWSER_LITTER
    pack_names = {name for name in names if name == MANIFEST_NAME or SHARD_NAME.fullmatch(name)}
    if not any(_bears_our_mark(path / name) for name in pack_names):
        pack_names = set()
    if foreign := sorted(names - pack_names):
        raise FileExistsError(
            f"{path} holds files that are not a pack's, such as {foreign[0]!r}, and is never "
            "overwritten. Choose a new or empty folder."
        )
    if names and not overwrite:
        raise FileExistsError(
            f"{path} already holds a pack. Replace it with overwrite=True (--overwrite), "
            "or choose another path."
        )


def _acquire(lock_path: Path, destination: Path) -> FileLock:
    while True:
        lock_path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(lock_path, timeout=LOCK_WAIT_SECONDS)
        try:
            lock.acquire()
        except Timeout as error:
            raise FileExistsError(
                f"Another process is packing {destination}. Wait for it, or choose another path."
            ) from error
        except FileNotFoundError:  # The packer before us has just removed the workspace.
            continue
        if lock_path.exists():
            return lock
        lock.release()


def _bears_our_mark(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(256)


def _shards_in(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if SHARD_NAME.fullmatch(path.name)]


def _unused_suffix(destination: Path) -> str:
    matches = [SHARD_NAME.fullmatch(path.name) for path in _shards_in(destination)]
    generations = [int(match[1] or 0) for match in matches if match]
    return f"-{max(generations) + 1}" if generations else ""
