"""The right to write one pack, which ends with the process that holds it.

`flock`, which the `filelock` package uses, is shared with forked children, so the DataLoader
workers of a killed writer would go on holding it. A POSIX record lock is not. It belongs to the
whole process, so threads take turns through `_holders`.
"""

import errno
import gc
import math
import os
import sys
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path

_POLL_SECONDS = 0.05
_holders: dict[tuple[int, Path], list[threading.Thread]] = {}


class Lock:
    """Held until `release`, or until it is collected. Its file is then removed."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self.release = weakref.finalize(self, _release, path, descriptor, os.getpid())


def acquire(path: Path, guarded: Path, patience: float = math.inf) -> Lock:
    """Lock the file at `path`, waiting up to `patience` seconds for a writer of `guarded`."""
    if _would_deadlock(path):
        gc.collect()  # Its holder may be a loader that was dropped in the middle of a pass.
    started, announced = time.monotonic(), False
    while not (lock := _attempt(path)):
        waited = time.monotonic() - started
        if waited > 1 and _would_deadlock(path):
            raise RuntimeError(
                f"This program is already writing {guarded}, and would wait for itself for ever. "
                "Finish that pass first, or give each loader a path of its own."
            )
        if waited > patience:
            raise FileExistsError(
                f"Another process is packing {guarded}. Pass reuse=True to wait for it and "
                "share its pack, or choose another path."
            )
        if waited > 1 and not announced:
            print(f"Waiting for another process that is packing {guarded}.", file=sys.stderr)
            announced = True
        time.sleep(_POLL_SECONDS)
    return lock


def _would_deadlock(path: Path) -> bool:
    holders = _holders.get((os.getpid(), path), [])
    return any(thread is threading.current_thread() or not thread.is_alive() for thread in holders)


def _attempt(path: Path) -> Lock | None:
    key, claim = (os.getpid(), path), [threading.current_thread()]
    if _holders.setdefault(key, claim) is not claim:
        return None
    descriptor = None
    try:
        descriptor = _open_locked(path)
    finally:
        if descriptor is None:
            del _holders[key]
    return None if descriptor is None else Lock(path, descriptor)


def _open_locked(path: Path) -> int | None:
    # At any step, the writer before us may be removing the file and its folder.
    path.parent.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        path.parent.mkdir()
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except FileNotFoundError:
        return None
    try:
        _lock_or_fail(descriptor)
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EAGAIN, errno.ENOENT, errno.ESTALE):
            os.close(descriptor)
            raise OSError(
                f"{path} cannot be locked ({error.strerror}). Pack on a file system that has locks."
            ) from error
    os.close(descriptor)
    return None


def _lock_or_fail(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(path: Path, descriptor: int, owner: int) -> None:
    if os.getpid() != owner:  # A forked worker is dropping its copy.
        return
    # POSIX must remove the file while it is still locked, and Windows cannot while it is open.
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.parent.rmdir()
    del _holders[owner, path]
