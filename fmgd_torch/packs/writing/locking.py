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
        gc.collect()  # Its holder may be a loader that was dropped in the middle of a pass.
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
    """Also remove its file, and its folder if that is empty."""
    path = Path(lock.lock_file)
    # The entry is gone already if the holder is being collected with its lock.
    process = _holders.pop(lock, (os.getpid() if lock.is_locked else None,))[0]
    if process == os.getpid():  # Not a forked worker that drops its copy.
        with suppress(OSError):  # While it is held, or the next holder's file might go.
            path.unlink()
        lock.release()
        with suppress(OSError):
            path.parent.rmdir()


def _attempt(path: Path) -> BaseFileLock | None:
    lock = FileLock(path, thread_local=False)
    path.parent.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire(blocking=False)
    except (Timeout, FileNotFoundError):  # The writer before us may be removing the folder.
        return None
    except FileExistsError:
        # `mkdir(exist_ok=True)` raises this if the folder is removed just after it was found.
        if path.parent.is_file() or path.parent.is_symlink():
            raise
        return None
    return lock


def _would_deadlock(path: Path) -> bool:
    threads = [held[2] for held in list(_holders.values()) if held[:2] == (os.getpid(), path)]
    return any(thread is threading.current_thread() or not thread.is_alive() for thread in threads)
