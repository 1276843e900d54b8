"""The right to write one pack, which ends with the process that holds it.

filelock closes a lock in forked children, so the workers of a killed writer do not hold it.
"""

import gc
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

from filelock import BaseFileLock, FileLock, Timeout

_POLL_SECONDS = 0.05
_holders: WeakKeyDictionary[BaseFileLock, tuple[int, Path, threading.Thread]] = WeakKeyDictionary()


class PackBusyError(FileExistsError):
    """Another process is writing the pack."""


def acquire(path: Path, guarded: Path, patience: float) -> BaseFileLock:
    """Lock the file at `path`, waiting up to `patience` seconds for a writer of `guarded`."""
    if _would_deadlock(path):
        # The lock's holder may be a loader that was dropped in the middle of an epoch, and
        # collecting that loader releases the lock.
        gc.collect()
    polls = 0
    while (lock := _attempt(path)) is None:
        if polls * _POLL_SECONDS >= patience:
            raise PackBusyError(
                f"Another process is packing {guarded}. Pass reuse=True to wait for it and "
                "share its pack, or choose another path."
            )
        if polls == round(1 / _POLL_SECONDS):
            if _would_deadlock(path):
                raise RuntimeError(
                    f"This program is already writing {guarded}: two loaders use the same path. "
                    "Give each a path of its own."
                )
            print(f"Waiting for another process that is packing {guarded}.", file=sys.stderr)
        time.sleep(_POLL_SECONDS)
        polls += 1
    _holders[lock] = os.getpid(), path, threading.current_thread()
    return lock


def release(lock: BaseFileLock) -> None:
    """Release the lock, and remove its file, and its folder if that is empty."""
    path = Path(lock.lock_file)
    # `process` is the id of the process that took the lock. `_holders` has weak keys, so its entry
    # may already be gone when this runs during garbage collection. This process then counts as the
    # holder if the lock says that it is locked.
    process = _holders.pop(lock, (os.getpid() if lock.is_locked else None,))[0]
    # A forked worker that drops its copy of the lock must not release the parent's lock.
    if process == os.getpid():
        # The lock file is deleted before the lock is released. After the release another writer
        # could lock the same file, and deleting it then would break that writer's lock.
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            path.parent.rmdir()


def _attempt(path: Path) -> BaseFileLock | None:
    lock = FileLock(path, thread_local=False)
    path.parent.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire(blocking=False)
    except (Timeout, FileNotFoundError):
        # The lock is taken, or the previous writer is just removing its folder.
        return None
    except FileExistsError:
        # `acquire` creates the lock's folder with `mkdir(exist_ok=True)`. That still raises this
        # error if the previous writer removes the folder during the call, and trying again then
        # helps. It does not help if a file or a link stands in the folder's place.
        if path.parent.is_file() or path.parent.is_symlink():
            raise
        return None
    return lock


def _would_deadlock(path: Path) -> bool:
    threads = [held[2] for held in list(_holders.values()) if held[:2] == (os.getpid(), path)]
    return any(thread is threading.current_thread() or not thread.is_alive() for thread in threads)
