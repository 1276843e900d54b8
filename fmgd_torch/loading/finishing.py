"""From records to a batch: the steps that were left, on the whole batch where they allow it."""

from collections.abc import Sequence
from typing import Any

from torch.utils.data import default_collate
from torch.utils.data._utils.collate import collate, default_collate_fn_map

from fmgd_torch.loading.batched_steps import STEPS, Photos, convert
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.records import BYTES, Record, SplitDataset, map_values, restore
from fmgd_torch.loading.transforms import Step, library_name, run_steps


def finish_batch(
    split: SplitDataset, records: Sequence[Record], maker: BatchMaker, converts: bool = True
) -> Any:
    """Unless it `converts`, photos may be left as bytes for `converted`."""
    if not maker.batched:
        return maker.collate_fn(split.finish(records[0]))
    if not (steps := _common_steps(split, records)):
        return maker.collate_fn(list(map(split.finish, records)))
    results = _run(steps, [calls[0][2][0] for calls, _ in records])
    if isinstance(results, Photos):
        if maker.collate_fn is default_collate and results.is_tensor and results.is_even:
            parts = results.stacked(), results.dtype, results.operations
            stack = convert(*parts) if converts else (BYTES, *parts)
            samples = [restore(sample, [results]) for _, sample in records]
            return collate(
                samples, collate_fn_map={**default_collate_fn_map, Photos: lambda *_, **__: stack}
            )
        results = results.values()
    pairs = zip(records, results, strict=True)
    return maker.collate_fn([restore(sample, [result]) for (_, sample), result in pairs])


def converted(batch: Any) -> Any:
    """Does what `finish_batch` left, wherever the batch now is."""
    return map_values(lambda part: convert(*part[1:]) if type(part) is tuple else part, batch)


def _common_steps(split: SplitDataset, records: Sequence[Record]) -> list[Step]:
    """The steps left, if each sample has the same single call with a single input."""
    if any(len(calls) != 1 or len(calls[0][2]) != 1 or calls[0][3] for calls, _ in records):
        return []
    (name, start), *others = {calls[0][:2] for calls, _ in records}
    return [] if others else split.steps[name][start:]


def _run(steps: Sequence[Step], values: list[Any]) -> Photos | list[Any]:
    """Batched steps, then the user's own code sample by sample, then batched steps again."""
    photos, done = Photos.of(values) if library_name(steps[0]) in STEPS else None, 0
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
    values = [run_steps(steps[done:own], (value,))[0] for value in values]
    return _run(steps[own:], values) if steps[own:] else values


_TO_TENSOR = ("ToTensor", "MaybeToTensor", "PILToTensor", "ToImage", "ToDtype", "ConvertImageDtype")
