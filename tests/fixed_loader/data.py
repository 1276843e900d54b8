import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset


class Counted(Dataset):
    """Its samples are their indices, plus `shift`. It counts its reads."""

    def __init__(self, size=40, shift=0):
        self.size, self.shift, self.reads, self.fails_at = size, shift, 0, None

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        if index == self.fails_at:
            raise OSError("the disk hiccuped")
        self.reads += 1
        return index + self.shift


class Stream(IterableDataset):
    def __init__(self, size=40, shift=0):
        self.data = Counted(size, shift)

    def __iter__(self):
        return map(self.data.__getitem__, range(len(self.data)))


class OwnIteration(DataLoader):
    def __iter__(self):
        return (batch + 0 for batch in super().__iter__())


SOURCES = {
    "shuffled": lambda: DataLoader(Counted(), 4, shuffle=True),
    "in order": lambda: DataLoader(Counted(), 4),
    "subclass": lambda: OwnIteration(Counted(), 4, shuffle=True),
    "stream": lambda: DataLoader(Stream(), 4),
    "generator": lambda: (batch for batch in DataLoader(Stream(), 4)),
    "list": lambda: list(torch.arange(40).split(4)),
}
every_source = pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)


def lists(batches):
    return [batch.tolist() for batch in batches]


def samples(batches):
    return sorted(index for batch in lists(batches) for index in batch)
