"""Seeded combinations of a dataset, a sampler, arguments, a loop's habits and a framework."""

import random
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import torch
from torch.utils import data

from fmgd_torch.utils.ranks import current_ranks

Row = namedtuple("Row", "x label")
FORMS = {
    "tuple": lambda x: (x, 0),
    "dict": lambda x: {"x": x, "name": "text"},
    "namedtuple": lambda x: Row(x, 0.5),
}
DATASETS = ("plain", "plain", "transform", "getitem", "rare", "collate", "set_epoch", "stream")
SAMPLERS = (
    *("shuffle", "shuffle", "shuffle", "in order", "subset", "weighted", "replacement"),
    *("distributed", "strided", "buckets", "curriculum"),
)
HABITS = ("none", "peek", "set_epoch", "exactly len", "changes batches", "pass within a pass")
FRAMEWORKS = ("plain", "plain", "lightning", "fabric", "accelerate", "accelerate", "trainer")


def add_noise(x):
    return x + torch.tensor([0, random.random(), 0])


class Rows(data.Dataset):
    """A sample is its index, its noise and the epoch that the dataset was told."""

    def __init__(self, size, kind, form):
        self.size, self.kind, self.form, self.epoch = size, kind, form, 0
        self.transform = add_noise if kind == "transform" else None
        if kind == "set_epoch":
            self.set_epoch = self.note_epoch

    def note_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        is_noisy = self.kind == "getitem" or (self.kind == "rare" and index == 11)
        x = torch.tensor([index, np.random.rand() if is_noisy else 0, self.epoch])
        return FORMS[self.form](self.transform(x.float()) if self.transform else x.float())


class Stream(data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        worker = data.get_worker_info()
        first, step = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self.rows.__getitem__, range(first, len(self.rows), step))


def noisy_collate(samples):
    batch = data.default_collate(samples)
    rows_of(batch)[:, 1] += torch.rand(len(samples))
    return batch


def rows_of(batch):
    return batch["x"] if isinstance(batch, dict) else batch[0]


class Strided(data.Sampler):
    """Each rank's part of a permutation that their common seed makes alike."""

    def __init__(self, size):
        self.size, (self.rank, self.ranks) = size - size % 2, current_ranks()

    def __len__(self):
        return self.size // self.ranks

    def __iter__(self):
        return iter(torch.randperm(self.size)[self.rank :: self.ranks].tolist())


class Curriculum(data.Sampler):
    """It looks like a plain shuffle for two epochs, and then moves on to other samples."""

    def __init__(self, size):
        self.half, self.epoch = size // 2, 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return self.half

    def __iter__(self):
        return iter((np.random.permutation(self.half) + self.half * (self.epoch > 1)).tolist())


class Buckets(data.BatchSampler):
    def __iter__(self):
        batches = [sorted(batch) for batch in super().__iter__()]
        return iter(random.sample(batches, len(batches)))


@dataclass
class Scenario:
    number: int
    size: int
    batch_size: int
    drop_last: bool
    workers: int
    persistent: bool
    form: str
    dataset: str
    sampler: str
    habit: str
    framework: str
    # If this flag is set, FixedLoader wraps the loader before the framework gets it.
    wraps_first: bool
    stateful: bool
    accumulation: int
    checkpoint_step: int
    on_disk: bool
    options: dict

    @classmethod
    def drawn(cls, number):
        pick, (rank, ranks) = random.Random(number).choice, current_ranks()
        framework = pick(FRAMEWORKS)
        dataset, sampler = pick(DATASETS), pick(SAMPLERS)
        if framework == "trainer":  # The Hugging Face Trainer makes the loader itself.
            dataset, sampler = pick(("plain", "transform", "collate")), "shuffle"
        elif dataset == "stream":
            sampler = "in order"
        elif framework != "plain" and sampler in ("distributed", "strided"):
            sampler = "shuffle"  # The framework would shard these samplers a second time.
        elif framework == "accelerate" and sampler == "buckets":
            # Accelerate cannot shard batches if a short one comes before the last.
            sampler = "subset"
        modes = ("fixed", "fixed", "reordered", "shuffled")
        options = {"mode": pick(modes[: 3 if dataset == "stream" else 4]), "seed": pick((0, None))}
        if dataset != "stream":
            options["max_memory"] = pick((None, None, None, 3000))
        if ranks > 1 and sampler == "shuffle":
            declared = (rank, ranks) if framework == "plain" else (0, 1)
            options |= pick(({}, dict(zip(("rank", "world_size"), declared, strict=True))))
        workers = pick((0, 0, 0, 0, 2))
        return cls(
            number,
            size=2 * pick(range(16, 24)) + (framework != "plain") * pick((0, 1)),
            batch_size=pick((2, 3, 4)),
            drop_last=pick((False, False, True)),
            workers=workers,
            # Persistent workers keep their own copy of the dataset, so they would miss the script's
            # calls of `dataset.set_epoch`.
            persistent=pick((False, bool(workers) and dataset != "set_epoch")),
            # For a stream, the slice skips the "dict" form, which holds a string. Accelerate
            # broadcasts a stream's batches from rank 0, and cannot broadcast strings.
            form="dict"
            if framework == "trainer"
            else pick(list(FORMS)[:: 1 + (dataset == "stream")]),
            dataset=dataset,
            sampler=sampler,
            habit=pick(HABITS),
            framework=framework,
            wraps_first=pick((True, False)),
            stateful=pick((True, False)),
            accumulation=pick((1, 3)),
            checkpoint_step=pick(range(1, 12)),
            on_disk=pick((False, False, True)),
            options=options,
        )

    def rows(self):
        return Rows(self.size, self.dataset, self.form)

    @property
    def collate_fn(self):
        return noisy_collate if self.dataset == "collate" else data.default_collate

    def loader(self, is_stock):
        rows, size, (rank, ranks) = self.rows(), self.size, current_ranks()
        batching = {"batch_size": self.batch_size, "drop_last": self.drop_last}
        name = self.sampler
        if is_stock and name == "shuffle" and self.framework == "plain" and ranks > 1:
            # The stock script needs a DistributedSampler to match FixedLoader's automatic sharding.
            name = "distributed"
        samplers = {
            "subset": lambda: data.SubsetRandomSampler(range(3, size - 2)),
            "weighted": lambda: data.WeightedRandomSampler(torch.arange(1.0, size + 1), size),
            "replacement": lambda: data.RandomSampler(rows, True, size - 5),
            "distributed": lambda: data.DistributedSampler(rows, ranks, rank),
            "strided": lambda: Strided(size),
            "curriculum": lambda: Curriculum(size),
        }
        if name == "buckets":
            batching = {"batch_sampler": Buckets(data.RandomSampler(rows), **batching)}
        elif name in samplers:
            batching["sampler"] = samplers[name]()
        return data.DataLoader(
            Stream(rows) if self.dataset == "stream" else rows,
            shuffle=name == "shuffle" or None,
            collate_fn=self.collate_fn,
            num_workers=self.workers,
            persistent_workers=self.persistent,
            **batching,
        )
