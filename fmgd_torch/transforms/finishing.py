"""Making a batch from records, with the remaining steps run on the whole batch where possible."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import collate, default_collate_fn_map

from fmgd_torch.loading.batches import Batch, BatchMaker, Sample
from fmgd_torch.transforms.batched import BatchedStep
from fmgd_torch.transforms.libraries import TO_TENSOR
from fmgd_torch.transforms.photos import Photos, convert
from fmgd_torch.transforms.records import BYTES, HOLE, Record, SplitDataset, map_values, restore
from fmgd_torch.transforms.steps import run_steps
from fmgd_torch.transforms.torchvision import as_photos, values_of
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import Seeds


class BatchDraws(ExitStack):
    """The sources of one batch's random numbers.

    The global generators are seeded only once the user's code is about to run, since seeding and
    restoring them takes a sixth of the time for a batch of small photos.
    """

    def __init__(self, generators: Generators, seeds: Seeds) -> None:
        super().__init__()
        self.for_batched_steps = np.random.default_rng(seeds.torch)
        self._seeding = [generators.seeded(seeds)]

    def before_users_code(self) -> None:
        """Seed the generators that the user's code draws from, unless that is already done."""
        if self._seeding:
            self.enter_context(self._seeding.pop())


def finish_batch(
    split: SplitDataset,
    records: Sequence[Record],
    maker: BatchMaker,
    draws: BatchDraws,
    converts: bool = True,
) -> Batch:
    """Run the records' remaining steps, and collate the samples.

    If `converts` is false, photos may be left as bytes, and `Unconverted` must finish the batch.
    """
    if not (maker.batched and (steps := _common_steps(split, records))):
        draws.before_users_code()
        samples = list(map(split.finish, records))
        return maker.collate_fn(samples if maker.batched else samples[0])
    results = _run_remaining(steps, [calls[0][2][0] for calls, _ in records], draws)
    samples = [sample for _, sample in records]
    if isinstance(results, Photos):
        if maker.collate_fn is default_collate and results.is_tensor and results.has_one_shape:
            parts = results.stacked(), results.dtype, results.operations
            return _collated(samples, results, convert(*parts) if converts else (BYTES, *parts))
        results = values_of(results)
    draws.before_users_code()
    pairs = zip(samples, results, strict=True)
    return maker.collate_fn([restore(sample, [result]) for sample, result in pairs])


class Unconverted(NamedTuple):
    """A batch whose photos are still bytes, so that a quarter as much is copied to the device."""

    batch: Batch

    def converted(self) -> Batch:
        return map_values(
            lambda part: convert(*part[1:]) if type(part) is tuple else part, self.batch
        )


def _collated(samples: Sequence[Sample], photos: Photos, stack: Any) -> Batch:
    """Collate as `default_collate` does, with `stack` as the batch of the samples' photos."""
    # The usual (photo, label) sample takes a shortcut, since walking through each sample is slow.
    if all(
        type(sample) is tuple and len(sample) == 2 and type(sample[1]) is int for sample in samples
    ):
        holes, labels = zip(*samples, strict=True)
        if holes.count((HOLE, 0)) == len(holes):
            return [stack, torch.tensor(labels)]
    kinds = {**default_collate_fn_map, Photos: lambda *_, **__: stack}
    return collate(restore(list(samples), [photos]), collate_fn_map=kinds)


def _common_steps(split: SplitDataset, records: Sequence[Record]) -> list[BatchedStep]:
    """Return the remaining steps if all records hold the same single call of one input, else []."""
    forms = {
        (calls[0][0], calls[0][1])
        if len(calls) == 1 == len(calls[0][2]) and not calls[0][3]
        else None
        for calls, _ in records
    }
    form = forms.pop()
    return [] if forms or form is None else split.batched_steps(form[0])[form[1] :]


def _run_remaining(
    steps: Sequence[BatchedStep], values: list[Any], draws: BatchDraws
) -> Photos | list[Any]:
    """Run batched steps while possible, then steps on each sample, then batched steps again."""
    photos = as_photos(values, draws.for_batched_steps) if steps[0].exists else None
    done = 0
    while photos and done < len(steps) and (after := steps[done](photos)):
        photos, done = after, done + 1
    if photos and done == len(steps):
        return photos
    # `steps[done]` cannot run on the whole batch, so the steps from there up to `resume` run on
    # each sample. `resume` is the earliest later step that converts to a tensor and from which
    # every step has a batched version. If there is no such step, all the rest run on each sample.
    resume = len(steps)
    for number in range(len(steps) - 1, done, -1):
        if not steps[number].exists:
            break
        resume = number if steps[number].name in TO_TENSOR else resume
    values = values_of(photos) if photos and done else restore(values, [])
    draws.before_users_code()
    one_by_one = [batched.step for batched in steps[done:resume]]
    values = [run_steps(one_by_one, (value,))[0] for value in values]
    return _run_remaining(steps[resume:], values, draws) if steps[resume:] else values
