"""From records to a batch: the steps that were left, on the whole batch where they allow it."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import collate, default_collate_fn_map

from fmgd_torch.loading.batches import Batch, BatchMaker
from fmgd_torch.transforms.records import BYTES, HOLE, Record, SplitDataset, map_values, restore
from fmgd_torch.transforms.steps import Step, library_name, run_steps
from fmgd_torch.transforms.torchvision import STEPS, Photos, convert
from fmgd_torch.utils.generators import Generators

_TO_TENSOR = ("ToTensor", "MaybeToTensor", "PILToTensor", "ToImage", "ToDtype", "ConvertImageDtype")


class BatchDraws(ExitStack):
    """The random numbers of one batch.

    The global generators are seeded only if the user's code is to run, since seeding and restoring
    them is a sixth of the work for a batch of small photos.
    """

    def __init__(self, generators: Generators, seed: int) -> None:
        super().__init__()
        self.for_batched_steps = np.random.default_rng(seed)
        self._seeding = [generators.seeded(seed)]

    def before_users_code(self) -> None:
        if self._seeding:
            self.enter_context(self._seeding.pop())


def finish_batch(
    split: SplitDataset,
    records: Sequence[Record],
    maker: BatchMaker,
    draws: BatchDraws,
    converts: bool = True,
) -> Any:
    """Unless it `converts`, photos may be left as bytes, for `Unconverted`."""
    if not (maker.batched and (steps := _common_steps(split, records))):
        draws.before_users_code()
        samples = list(map(split.finish, records))
        return maker.collate_fn(samples if maker.batched else samples[0])
    results = _run(steps, [calls[0][2][0] for calls, _ in records], draws)
    samples = [sample for _, sample in records]
    if isinstance(results, Photos):
        if maker.collate_fn is default_collate and results.is_tensor and results.is_even:
            parts = results.stacked(), results.dtype, results.operations
            return _collated(samples, results, convert(*parts) if converts else (BYTES, *parts))
        results = results.values()
    draws.before_users_code()
    pairs = zip(samples, results, strict=True)
    return maker.collate_fn([restore(sample, [result]) for sample, result in pairs])


class Unconverted(NamedTuple):
    """A batch whose photos are still bytes, so that a quarter as much travels to the device."""

    batch: Batch

    def converted(self) -> Batch:
        return map_values(
            lambda part: convert(*part[1:]) if type(part) is tuple else part, self.batch
        )


def _collated(samples: Sequence[Any], photos: Photos, stack: Any) -> Any:
    """What `default_collate` gives, with `stack` for the photos in the samples' holes."""
    # The usual (photo, label) is not worth a walk through each sample.
    if all(
        type(sample) is tuple and len(sample) == 2 and type(sample[1]) is int for sample in samples
    ):
        holes, labels = zip(*samples, strict=True)
        if holes.count((HOLE, 0)) == len(holes):
            return [stack, torch.tensor(labels)]
    kinds = {**default_collate_fn_map, Photos: lambda *_, **__: stack}
    return collate(restore(list(samples), [photos]), collate_fn_map=kinds)


def _common_steps(split: SplitDataset, records: Sequence[Record]) -> list[Step]:
    """The steps left, if each sample has the same single call with a single input."""
    forms = {
        (calls[0][0], calls[0][1])
        if len(calls) == 1 == len(calls[0][2]) and not calls[0][3]
        else None
        for calls, _ in records
    }
    form = forms.pop()
    return [] if forms or form is None else split.steps[form[0]][form[1] :]


def _run(steps: Sequence[Step], values: list[Any], draws: BatchDraws) -> Photos | list[Any]:
    """Batched steps, then the user's own code sample by sample, then batched steps again."""
    photos = Photos.of(values, draws.for_batched_steps) if library_name(steps[0]) in STEPS else None
    done = 0
    while photos and done < len(steps) and (after := photos.after(steps[done])):
        photos, done = after, done + 1
    if photos and done == len(steps):
        return photos
    own = len(steps)
    for number in range(len(steps) - 1, done, -1):
        if library_name(steps[number]) not in STEPS:
            break
        own = number if library_name(steps[number]) in _TO_TENSOR else own
    values = photos.values() if photos and done else restore(values, [])
    draws.before_users_code()
    values = [run_steps(steps[done:own], (value,))[0] for value in values]
    return _run(steps[own:], values, draws) if steps[own:] else values
