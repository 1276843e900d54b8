"""Where a dataset keeps its values, and what it loads on first use."""

import os
import sqlite3
from contextlib import closing
from functools import cached_property

import numpy as np
import torch


class InList:
    """A list in memory.

    Attributes:
        shows_edits: Whether the docs promise that the cache key sees an edit.
        remembers: Whether a process keeps what it has read, and so misses later edits.
    """

    shows_edits, remembers = True, False

    def __init__(self, values, folder):
        self.values = list(values)

    def get(self, index):
        return float(self.values[index])

    def put(self, index, value):
        self.values[index] = value


class InArray(InList):
    """A NumPy array in memory."""

    def __init__(self, values, folder):
        self.values = np.array(values)


class InTensor(InList):
    """A tensor in memory."""

    def __init__(self, values, folder):
        self.values = torch.tensor(values)


class InFiles:
    """One file for each sample."""

    shows_edits, remembers = True, False

    def __init__(self, values, folder):
        self.paths = [folder / f"{index}.txt" for index in range(len(values))]
        for index, value in enumerate(values):
            self.put(index, value)

    def get(self, index):
        return float(self.paths[index].read_text())

    def put(self, index, value):
        self.paths[index].write_text(str(value))


class Memoised(InFiles):
    """Keeps each value in a dict once it has read it."""

    shows_edits, remembers = False, True

    def __init__(self, values, folder):
        super().__init__(values, folder)
        self.memo = {}

    def get(self, index):
        if index not in self.memo:
            self.memo[index] = super().get(index)
        return self.memo[index]


class InOneFile:
    """A file whose name is put together at each read, so that no attribute names it."""

    shows_edits, remembers = False, False

    def __init__(self, values, folder):
        self.stem = str(folder / "values")
        np.array(values, dtype=float).tofile(f"{self.stem}.bin")

    def load(self):
        return np.fromfile(f"{self.stem}.bin")

    def get(self, index):
        return float(self.load()[index])

    def put(self, index, value):
        values = self.load()
        values[index] = value
        values.tofile(f"{self.stem}.bin")


class LoadedOnFirstUse(InOneFile):
    """An attribute that is None until the first read."""

    remembers = True

    def __init__(self, values, folder):
        super().__init__(values, folder)
        self.values = None

    def get(self, index):
        if self.values is None:
            self.values = self.load()
        return float(self.values[index])


class InCachedProperty(InOneFile):
    """An attribute that does not exist until the first read."""

    remembers = True

    @cached_property
    def values(self):
        return self.load().tolist()

    def get(self, index):
        return self.values[index]


class OpenedOnFirstUse(InOneFile):
    """A handle that each process must open for itself, as is usual with HDF5 and LMDB.

    A handle that came through a fork gives wrong values only in a race. Here it always does.
    """

    def __init__(self, values, folder):
        super().__init__(values, folder)
        self.handle = None

    def get(self, index):
        if self.handle is None:
            self.handle = (np.memmap(f"{self.stem}.bin", float, "r"), os.getpid())
        values, opener = self.handle
        return float(values[index]) if opener == os.getpid() else -1.0


class InDatabase:
    """An SQLite table, with a connection for each read."""

    shows_edits, remembers = False, False

    def __init__(self, values, folder):
        self.address = f"file:{folder}/values.db"
        self.execute("CREATE TABLE samples (id INTEGER PRIMARY KEY, value REAL)")
        rows = ", ".join(map(str, enumerate(values)))
        self.execute(f"INSERT INTO samples VALUES {rows}")

    def execute(self, *query):
        with closing(sqlite3.connect(self.address, uri=True, isolation_level=None)) as connection:
            connection.execute("PRAGMA synchronous = OFF")
            return connection.execute(*query).fetchone()

    def get(self, index):
        return self.execute("SELECT value FROM samples WHERE id = ?", (int(index),))[0]

    def put(self, index, value):
        self.execute("UPDATE samples SET value = ? WHERE id = ?", (value, index))


STORAGES = (
    *(InList, InArray, InTensor, InFiles, Memoised, InOneFile),
    *(LoadedOnFirstUse, InCachedProperty, OpenedOnFirstUse, InDatabase),
)
