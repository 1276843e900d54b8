"""What a script changes between epochs. Each function takes the `Parts` of a built dataset."""

import os

from tests.twins.datasets import readers, steps


def attribute(parts):
    parts.dataset.offset += 100


def entry_of_dict(parts):
    parts.dataset.options["offset"] += 100


def module_global(parts):
    readers.OFFSET += 100


def class_attribute(parts):
    readers.Plain.class_offset += 100


def first_step(parts):
    parts.first.amount += 100


def last_step(parts):
    parts.last.amount += 100


def new_transform(parts):
    """Ends the augmentation, as some recipes do for their last epochs."""
    is_albumented = isinstance(parts.dataset, readers.Albumented)
    chain = steps.as_albumentations if is_albumented else steps.Compose
    parts.dataset.transform = chain([steps.Shift(100)])


def rate(parts):
    """Turns the augmentation off if it is mostly on, and otherwise fully on."""
    parts.step_dice.rate = 0 if parts.step_dice.rate >= 0.5 else 1


def length(parts):
    parts.dataset.size -= 8


def all_values(parts):
    for index in range(len(parts.dataset)):
        parts.storage.put(index, 100.0 + 2 * index)


def few_values(parts):
    for index in parts.edited:
        parts.storage.put(index, 100.0 + 2 * index)


def environment(parts):
    os.environ[readers.VARIABLE] = str(int(os.getenv(readers.VARIABLE, "0")) + 100)


def shared_memory(parts):
    parts.dataset.shared.value += 100


def undo():
    """Restore what outlives a dataset."""
    readers.OFFSET = readers.Plain.class_offset = 0
    os.environ.pop(readers.VARIABLE, None)


# The docs promise that the cache key notices the changes in `OF_DATASET` and `OF_TRANSFORM`. It
# notices `EDITS` too if the storage class has `shows_edits`.
OF_DATASET = (attribute, entry_of_dict, module_global, class_attribute, length)
OF_TRANSFORM = (first_step, last_step, new_transform, rate)
EDITS = (all_values, few_values)
ELSEWHERE = (environment, shared_memory)
