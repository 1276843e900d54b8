"""Datasets, which differ in what `__getitem__` does before and after the transform."""

import os

import numpy as np
from torch.utils.data import Dataset, get_worker_info
from torchvision import tv_tensors

from tests.twins.datasets import steps
from tests.twins.datasets.evidence import (
    CONTAINERS,
    IN_GETITEM,
    IN_STEP,
    INDEX,
    TIE,
    VALUE,
    copied,
    record,
)
from tests.twins.datasets.photos import photo, reopened

OFFSET = 0
VARIABLE = "TWIN_DATASETS_OFFSET"


class Plain(Dataset):
    """Gives the input to the transform, and returns the result as it is.

    Attributes:
        step: The class of the transform's random step.
        is_chained: False if that step is the whole transform, since no other could follow it.
        takes_pairs: Whether the transform has two arguments.
        column: Whose draws decide whether this dataset's oddity shows, if any do.
    """

    step, is_chained, takes_pairs, column = steps.Mark, True, False, None
    class_offset = 0

    def __init__(self, scenario, log, storage, transform, dice):
        self.log, self.storage, self.transform, self.dice = log, storage, transform, dice
        self.size, self.indices = scenario.size, scenario.indices
        self.record, self.container = scenario.record, scenario.container
        self.has_photos = scenario.photos is not None
        self.offset, self.options, self.shared = 0, {"offset": 0}, None

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        with self.log.reading(index):
            return CONTAINERS[self.container](*self.finish(*self.load(index)))

    def load(self, index):
        """This is what `cache_method` names."""
        self.log.write("load", index)
        return self.input_and_label(index, self.storage.get(index))

    def transform_rows(self, rows):
        """This is what Hugging Face's table gets as its transform."""
        samples = []
        for index, value in zip(rows["index"], rows["value"], strict=True):
            with self.log.reading(index):
                samples.append(self.finish(*self.input_and_label(index, value)))
        return CONTAINERS["dict"](*map(list, zip(*samples, strict=True)))

    def input_and_label(self, index, value):
        value += self.offset + self.options["offset"]
        value += OFFSET + self.class_offset + int(os.getenv(VARIABLE, "0"))
        value += self.shared.value if self.shared else 0
        x = photo(value) if self.has_photos else record(self.record, index, value)
        return x, record(self.record, index, value)

    def finish(self, x, y):
        return self.transform(x), y

    def is_chosen(self, y):
        return self.indices is None or int(y[INDEX]) in self.indices

    def roll(self, y):
        return self.dice.roll(y[INDEX]) if self.is_chosen(y) else 0.0


class Pair(Plain):
    """The transform takes and returns the input and the label."""

    takes_pairs = True

    def finish(self, x, y):
        return self.transform(x, y)


class WholeSample(Plain):
    """The transform takes and returns a dict."""

    def finish(self, x, y):
        sample = self.transform({"x": x, "y": y})
        return sample["x"], sample["y"]


class TransformsLabel(Plain):
    """The label has a deterministic transform of its own."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.target_transform = steps.Shift(0.5)

    def finish(self, x, y):
        return self.transform(x), self.target_transform(y)


class Masked(Plain):
    """A photo and its mask go through v2's steps together."""

    def finish(self, x, y):
        x, mask = self.transform(x, tv_tensors.Mask(np.array(x)[..., 0]))
        return x, y, mask


class Albumented(Plain):
    """Calls albumentations' `Compose` by keywords, and gives a photo a mask or a box."""

    def finish(self, x, y):
        if not self.has_photos:
            return self.transform(image=x[None])["image"][0], y
        image = np.array(x)
        if self.transform.processors:
            result = self.transform(image=image, bboxes=np.array([[5.0, 5, 6, 6]]))
            return result["image"], y, result["bboxes"]
        result = self.transform(image=image, mask=image[..., 0].copy())
        return result["image"], y, result["mask"]


class Slices(Plain):
    """Its input and label are rows of an array of its own."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.rows = np.array([record("list", index, index + 1) for index in range(self.size)])

    def load(self, index):
        return self.rows[index], self.rows[index]


class NamesFile(Plain):
    """Its input is the name of a file, which the transform's first step reads."""

    def load(self, index):
        return str(self.storage.paths[index]), record("list", index, 0)


class OpensFile(Plain):
    """Returns a photo as PIL opened it, for `collate_fn` to convert."""

    def finish(self, x, y):
        return reopened(x), y


class CountsReads(Plain):
    """Keeps a statistic that no sample depends on."""

    reads = 0

    def finish(self, x, y):
        self.reads += 1
        return super().finish(x, y)


class DrawsBefore(Plain):
    """Adds noise to the input before the transform."""

    column = IN_GETITEM

    def finish(self, x, y):
        x[IN_GETITEM] = self.roll(y)
        return self.transform(x), y


class DrawsLabel(Plain):
    """Adds noise to the label after the transform."""

    column = IN_GETITEM

    def finish(self, x, y):
        x = self.transform(x)
        y[IN_GETITEM] = self.roll(y)
        return x, y


class SometimesSkips(Plain):
    """Decides at random whether to call the transform."""

    is_chained, column = False, IN_GETITEM

    def finish(self, x, y):
        if draw := self.roll(y):
            x[IN_GETITEM] = draw
            return x, y
        return self.transform(x), y


class ScalesAfter(Plain):
    """Returns a changed copy of the transform's result."""

    def finish(self, x, y):
        x = self.transform(x)
        return steps.Shift(0.25)(x) if self.is_chosen(y) else x, y


class EditsAfter(Plain):
    """Edits the transform's result in place."""

    def finish(self, x, y):
        x = self.transform(x)
        if self.is_chosen(y):
            x[VALUE] *= 2
        return x, y


class LabelsFromResult(Plain):
    """Derives the label from the transform's result."""

    step, column = steps.Flips, IN_STEP

    def finish(self, x, y):
        x = self.transform(x)
        y[TIE] = float(x[TIE])
        return x, y


class RepairsResult(Plain):
    """Corrects the transform's result only when it is out of bounds, as a clamp does."""

    step, column = steps.Flips, IN_STEP

    def finish(self, x, y):
        x = self.transform(x)
        if x[TIE]:
            x[TIE] = 0.0
        return x, y


class TwoViews(Plain):
    """Calls the transform twice, as contrastive learning does."""

    def finish(self, x, y):
        return self.transform(x), y, self.transform(x)


class KeepsOriginal(Plain):
    """Returns the input both with and without the transform."""

    def finish(self, x, y):
        return self.transform(x), y, x


class SparesSome(Plain):
    """Leaves some samples untransformed."""

    def finish(self, x, y):
        return x if self.is_chosen(y) and y[INDEX] % 2 else self.transform(x), y


class KnowsWorkers(Plain):
    """Gives other values in a worker than in the main process."""

    def finish(self, x, y):
        y[VALUE] += get_worker_info() is not None
        return super().finish(x, y)


class StepInPlace(Plain):
    """Its step alters the input in place."""

    step, column = steps.InPlace, IN_STEP


class IgnoresResult(Plain):
    """Relies on the step's altering the input in place."""

    step, is_chained, column = steps.InPlace, False, IN_STEP

    def finish(self, x, y):
        self.transform(x)
        return x, y


class StepAltersLabel(Plain):
    """Relies on the step's altering the label in place."""

    step, is_chained, column = steps.AltersLabel, False, IN_STEP

    def finish(self, x, y):
        return self.transform(x, y), y


class AsksStep(Plain):
    """Asks the step afterwards what it did."""

    step, is_chained, column = steps.Remembers, False, IN_STEP

    def finish(self, x, y):
        x = self.transform(x)
        y[TIE] += getattr(self.transform, "flipped", False)
        return x, y


class HoldsStep(Plain):
    """Asks a step of the chain what it did, through a second reference to it."""

    step, column = steps.Remembers, IN_STEP

    def finish(self, x, y):
        x = self.transform(x)
        y[TIE] += self.augmentation.flipped
        return x, y


class HearsFromStep(Plain):
    """Adjusts the label by the flag that the step returns."""

    step, is_chained, column = steps.Reports, False, IN_STEP

    def finish(self, x, y):
        x, flipped = self.transform(x)
        y[TIE] += flipped
        return x, y


class FallsBack(Plain):
    """Uses the input as it is when the step returns None."""

    step, is_chained, column = steps.Rejects, False, IN_STEP

    def finish(self, x, y):
        result = self.transform(x)
        return x if result is None else result, y


class Retries(Plain):
    """Calls the step again while it returns None, and after three times gives up."""

    step, is_chained, column = steps.Rejects, False, IN_STEP

    def finish(self, x, y):
        for _ in range(3):
            if (result := self.transform(x)) is not None:
                return result, y
        return x, y


class Catches(Plain):
    """Uses the input as it is when the step raises."""

    step, is_chained, column = steps.Raises, False, IN_STEP

    def finish(self, x, y):
        try:
            return self.transform(x), y
        except ValueError:
            return x, y


class CopiesResult(Plain):
    """Copies the step's buffer before the next call overwrites it."""

    step, is_chained = steps.ReusesBuffer, False

    def finish(self, x, y):
        return copied(self.transform(x)), y


BEHAVING = (Plain, Plain, Pair, WholeSample, TransformsLabel)
# These datasets do their unusual work in `finish` only for the samples in `scenario.indices`, or
# for all samples if that is None.
SELECTIVE = (DrawsBefore, DrawsLabel, SometimesSkips, ScalesAfter, EditsAfter, SparesSome)
AWKWARD = (
    *SELECTIVE,
    *(DrawsBefore, DrawsLabel, CountsReads, LabelsFromResult, RepairsResult, TwoViews),
    *(KeepsOriginal, KnowsWorkers, StepInPlace, IgnoresResult, StepAltersLabel, AsksStep),
    *(HoldsStep, HearsFromStep, FallsBack, Retries, Catches, CopiesResult),
)
