"""Putting a scenario's parts together, as a stock DataLoader."""

import multiprocessing
import random
from dataclasses import dataclass

import numpy as np
from torch import nn
from torch.utils import data

from tests.twins.datasets import changes, evidence, photos, readers, steps
from tests.twins.datasets.dice import SeededByWorkerInit
from tests.twins.datasets.evidence import IN_COLLATE, IN_GETITEM, IN_LATER_STEP, IN_STEP, INDEX


@dataclass
class Parts:
    """The loader, and the objects in it that a script may change."""

    loader: data.DataLoader
    dataset: readers.Plain
    storage: object
    step_dice: object
    first: steps.Shift
    last: steps.Shift
    edited: list


class NoisyCollate:
    """A `collate_fn` that draws for each sample."""

    def __init__(self, dice):
        self.dice = dice

    def __call__(self, samples):
        batch = evidence.collate(samples)
        labels = evidence.fields_of(batch)[1]
        columns = labels.T if hasattr(labels, "T") else labels
        for row, index in enumerate(columns[INDEX]):
            columns[IN_COLLATE][row] = self.dice.roll(index)
        return batch


def collate_files(samples):
    """A `collate_fn` that converts PIL photos, and looks at what PIL knows of their files."""
    pairs = (evidence.fields_of(sample)[:2] for sample in samples)
    return evidence.collate([(np.array(x).T // (2 if x.format else 1), y) for x, y in pairs])


def collate_all_but_none(samples):
    """A `collate_fn` that leaves out the samples that could not be made."""
    return evidence.collate([one for one in samples if evidence.fields_of(one)[0] is not None])


def dice_classes(scenario):
    classes = {
        IN_GETITEM: scenario.getitem_dice,
        IN_STEP: scenario.step_dice,
        IN_LATER_STEP: scenario.later_dice,
        IN_COLLATE: scenario.collate_dice,
    }
    return {column: kind for column, kind in classes.items() if kind}


def build(scenario, folder, log, seed):
    rates = {scenario.column or IN_STEP: scenario.rate}
    dice = {
        column: kind(log, column, rates.get(column, 1), seed)
        for column, kind in dice_classes(scenario).items()
    }
    first, last, random_steps = steps.Shift(1000), steps.Shift(2000), []
    if IN_STEP in dice:
        indices = scenario.indices if scenario.column == IN_STEP else None
        random_steps.append(scenario.reader.step(dice[IN_STEP], indices))
    if IN_LATER_STEP in dice:
        random_steps.append(steps.Mark(dice[IN_LATER_STEP]))
    if scenario.photos:
        transform = photo_transform(scenario)
    elif scenario.reader is readers.Albumented:
        transform = steps.as_albumentations([first, *random_steps, last])
    elif scenario.reader.is_chained:
        loading = [steps.read_file] if scenario.reader is readers.NamesFile else []
        transform = steps.CHAINS[scenario.chain]([*loading, first, *random_steps, last])
    else:
        transform = random_steps[0] if random_steps else steps.Shift(0)

    storage = scenario.storage([float(index + 1) for index in range(scenario.size)], folder)
    dataset = scenario.reader(scenario, log, storage, transform, dice.get(IN_GETITEM))
    if scenario.reader is readers.HoldsStep or scenario.step_dice is SeededByWorkerInit:
        dataset.augmentation = random_steps[0]
    if scenario.change is changes.shared_memory:
        dataset.shared = multiprocessing.Value("i", 0)
    edited = random.Random(scenario.number).sample(range(scenario.size), 3)
    source = as_table(dataset, scenario.table) if scenario.table else dataset
    loader = stock_loader(scenario, nested(source, scenario.nesting), dice)
    return Parts(loader, dataset, storage, dice.get(IN_STEP), first, last, edited)


def photo_transform(scenario):
    transform = scenario.photos(photos.LIBRARIES[scenario.library])
    if scenario.customisation:
        modules = [step for step in transform.transforms if isinstance(step, nn.Module)]
        scenario.customisation(modules[scenario.number % len(modules)], photos.halved)
    return transform


def as_table(dataset, method):
    """Put the values in Hugging Face's table, and the rest of the dataset in its transform."""
    import datasets

    values = dataset.storage.values
    table = datasets.Dataset.from_dict({"index": range(len(values)), "value": values})
    return getattr(table, method)(dataset.transform_rows) or table


def nested(dataset, nesting):
    indices = list(range(len(dataset)))
    if nesting == "Subset":
        return data.Subset(dataset, indices[::-1])
    if nesting == "ConcatDataset":
        return data.Subset(dataset, indices[:20]) + data.Subset(dataset, indices[20:])
    return dataset


def seed_worker(number):
    """Reach the dice through the worker's own copy of the dataset, as torch's docs advise."""
    worker = data.get_worker_info()
    dice = worker.dataset.dice or worker.dataset.augmentation.dice
    dice.start(worker.seed)


def stock_loader(scenario, dataset, dice):
    collate_fn = evidence.collate if scenario.container == "dataclass" else None
    if scenario.reader is readers.OpensFile:
        collate_fn = collate_files
    elif IN_COLLATE in dice:
        collate_fn = NoisyCollate(dice[IN_COLLATE])
    elif scenario.reader.step is steps.Rejects:
        collate_fn = collate_all_but_none
    seeds_workers = SeededByWorkerInit in dice_classes(scenario).values()
    return data.DataLoader(
        dataset,
        scenario.batch_size,
        scenario.shuffle,
        collate_fn=collate_fn,
        num_workers=scenario.workers,
        persistent_workers=scenario.persistent,
        worker_init_fn=seed_worker if seeds_workers else None,
    )
