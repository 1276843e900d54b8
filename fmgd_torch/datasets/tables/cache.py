"""Caching a large table's pack between fits, away from the table's own folder."""

import dataclasses
import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xxhash
from filelock import FileLock

from fmgd_torch import __version__
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.packing import pack_table
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.reuse import is_up_to_date
from fmgd_torch.utils.files import write_json
from fmgd_torch.warnings import DataWarning, warn


@contextmanager
def cached_pack(
    path: Path, options: TableOptions, *, batch_size: int, seed: int, progress: bool
) -> Iterator[PackedShardDataset]:
    """The table's pack, rebuilt if anything that went into it has changed.

    A table has one pack, so that the cache does not grow with every choice of columns.
    It is locked during the block, so that another fit cannot replace it meanwhile.
    """
    source = {
        "digest": _digest(path),
        "options": dataclasses.asdict(options),
        "batch_size": batch_size,
        "seed": seed,
        "version": __version__,
    }
    name = xxhash.xxh3_64_hexdigest(os.fsencode(path.resolve()))
    with ExitStack() as stack:
        folder = _cache_folder() or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(FileLock(folder / f"{name}.lock"))
        dest = folder / f"{name}.pack"
        notes = folder / f"{name}.warnings.json"
        if is_up_to_date(dest, source) and notes.exists():
            for message in json.loads(notes.read_bytes()):
                warn(message, DataWarning)
        else:
            with _noting_warnings(notes):
                pack_table(
                    path,
                    dest,
                    options,
                    batch_size=batch_size,
                    seed=seed,
                    overwrite=True,
                    progress=progress,
                    metadata={"source": source},
                )
        yield PackedShardDataset(dest)


@contextmanager
def _noting_warnings(notes: Path) -> Iterator[None]:
    """Save the reader's warnings, so that a later fit on the cached pack can repeat them."""
    notes.unlink(missing_ok=True)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        write_json(notes, [str(note.message) for note in caught if note.category is DataWarning])
    finally:
        for note in caught:
            warn(str(note.message), note.category)


def _cache_folder() -> Path | None:
    """Create and return the cache folder, or return None if it cannot be written."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        folder = Path(os.environ.get("FMGD_CACHE") or f"{base}/fmgd").expanduser() / "tables"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # `expanduser` raises RuntimeError if there is no home folder.
        return None
    return folder if os.access(folder, os.W_OK) else None


def _digest(path: Path) -> str:
    """Hash the file's contents, since an edit can leave its size and modification time the same."""
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
