"""The log of a dataset's real reads, from which we learn which samples the loader checked."""

import os
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field


class Log:
    """Appends lines to a file, in one order for the script and for its forked workers.

    It holds only a descriptor. The cache key follows a path, and would see the file grow.
    """

    def __init__(self, file):
        self.descriptor = file.fileno()

    def write(self, *words):
        line = " ".join(map(str, (threading.get_native_id(), *words)))
        os.write(self.descriptor, f"{line}\n".encode())

    @contextmanager
    def reading(self, index):
        self.write("read", index)
        try:
            yield
        finally:
            self.write("done")


@dataclass
class Read:
    """One call of `__getitem__`, or of the method that `cache_method` names.

    Attributes:
        is_early: Whether it came before its epoch's first batch.
        draws: For each column whose dice were rolled during the call, what they gave.
    """

    index: int
    epoch: int
    is_early: bool
    draws: dict = field(default_factory=dict)


def reads_in(path, of_method):
    reads, unfinished, epoch, is_early = [], {}, 0, True
    for line in path.read_text().splitlines():
        match line.split():
            case [_, "epoch", number]:
                epoch, is_early = int(number), True
            case [_, "batch"]:
                is_early = False
            case [_, "load", index] if of_method:
                reads.append(Read(int(index), epoch, is_early))
            case [thread, "read", index] if not of_method:
                unfinished[thread] = Read(int(index), epoch, is_early)
                reads.append(unfinished[thread])
            case [thread, "roll", column, draw] if thread in unfinished:
                unfinished[thread].draws[int(column)] = float(draw)
            case [thread, "done"]:
                unfinished.pop(thread, None)
    return reads
