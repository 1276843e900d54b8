"""Seeded combinations of a dataset's parts.

A scenario has at most one awkward part, so that it is clear what the loader owes the user:

- `BEHAVES`: no difference, no warning, and a cache that lasts, unless it `saves_nothing`.
- `AT_ONCE`: no difference, unless a warning came before the first batch.
- `WHEN_CHECKED`: a warning as soon as a check has reached a difference.
"""

import random
from dataclasses import dataclass, fields

from tests.twins.datasets import changes, dice, photos, readers, steps, storage
from tests.twins.datasets.evidence import CONTAINERS, IN_STEP, RECORDS

BEHAVES, AT_ONCE, WHEN_CHECKED = "behaves", "at once", "when checked"
EPOCHS = 5
RATES = (1, 0.5, 0.1, 0.1, 0.02)


@dataclass(repr=False)
class Scenario:
    """A dataset, its loader and its script. The defaults make one with nothing random in it."""

    number: int = 0
    promise: str = BEHAVES
    # If the scenario's awkward part has an effect only when a random draw says so, this is the
    # column of a record in which that draw is written (see evidence.py).
    column: int | None = None
    # If indices are given, the awkward part affects only those samples.
    indices: tuple | None = None

    size: int = 48
    storage: type = storage.InList
    reader: type = readers.Plain
    record: str = "array"
    container: str = "tuple"
    nesting: str | None = None
    # This field names the method that gives a Hugging Face dataset its transform.
    table: str | None = None

    chain: str = "own"
    photos: object = None
    library: str = "v2"
    customisation: object = None
    rate: float = 1
    step_dice: type | None = None
    later_dice: type | None = None
    getitem_dice: type | None = None
    collate_dice: type | None = None

    change: object = None
    change_epochs: tuple = ()
    peeks: bool = False
    other_seed: str | None = None  # This field names the seed that a second run changes.

    batch_size: int = 8
    shuffle: bool = True
    mode: str = "fixed"
    workers: int = 0
    persistent: bool = False
    on_disk: bool = False
    names_method: bool = False  # If this flag is set, the loader is given `cache_method`.

    def __repr__(self):
        values = {field: getattr(self, field.name) for field in fields(self)}
        words = [
            f"{field.name}={getattr(value, '__name__', value)}"
            for field, value in values.items()
            if value != field.default or field.name == "number"
        ]
        return f"Scenario({', '.join(words)})"

    @property
    def is_random(self):
        has_dice = self.step_dice or self.later_dice or self.getitem_dice or self.collate_dice
        return bool(has_dice) or self.photos not in (None, photos.validation, photos.untransformed)

    @property
    def saves_nothing(self):
        """Whether only slices or names come before the cut: our own chains cannot be split."""
        is_bare = self.reader in (readers.Slices, readers.NamesFile)
        return is_bare and self.chain in ("own", "function") and self.step_dice is not None

    @classmethod
    def drawn(cls, number):
        generator, scenario = random.Random(number), cls(number)
        draw_behaving(scenario, generator.choice)
        generator.choice(ODDITIES)(scenario, generator)
        reconcile(scenario, generator.choice)
        if variant := generator.choice(VARIANTS):
            variant(scenario, generator.choice)
        return scenario


def draw_behaving(scenario, pick):
    scenario.size, scenario.batch_size = pick((48, 50, 53)), pick((5, 6, 8))
    scenario.storage, scenario.reader = pick(storage.STORAGES), pick(readers.BEHAVING)
    scenario.record, scenario.container = pick(list(RECORDS)), pick(list(CONTAINERS))
    scenario.nesting = pick((None, None, None, "Subset", "ConcatDataset"))
    scenario.chain, scenario.rate = pick(list(steps.CHAINS)), pick(RATES)
    if pick((True, True, False)):
        scenario.step_dice = pick(dice.BEHAVING + dice.GLOBAL)
        scenario.later_dice = pick(
            (None, None, scenario.step_dice, pick(dice.BEHAVING), pick(dice.GLOBAL))
        )
    scenario.collate_dice = pick((None,) * 15 + dice.GLOBAL)
    scenario.shuffle = pick((True, True, False))
    scenario.mode = pick(("fixed", "fixed", "reordered", "shuffled"))
    scenario.workers = pick((0,) * 57 + (1, 1, 2))
    scenario.persistent = pick((False, False, True))
    scenario.on_disk, scenario.peeks = (pick((True,) + (False,) * 7) for _ in range(2))
    scenario.other_seed = pick((None,) * 6 + ("python", "numpy", "torch", "own"))


def nothing_odd(scenario, generator):
    pass


def nothing_random(scenario, generator):
    scenario.step_dice = scenario.later_dice = scenario.collate_dice = None
    scenario.shuffle = False


def real_steps(scenario, generator):
    pick = generator.choice
    scenario.photos = pick((*photos.RANDOM, *photos.STEADY, photos.with_mask))
    scenario.library = pick(list(photos.LIBRARIES))
    special = {photos.with_mask: readers.Masked, photos.untransformed: readers.OpensFile}
    scenario.reader = special.get(scenario.photos, readers.Plain)
    if scenario.photos is photos.untransformed:
        scenario.collate_dice, scenario.shuffle = None, True
        scenario.mode = pick(("fixed", "shuffled", "shuffled"))
    scenario.step_dice = scenario.later_dice = None


def customised_steps(scenario, generator):
    real_steps(scenario, generator)
    scenario.photos, scenario.reader = generator.choice(photos.RANDOM), readers.Plain
    scenario.customisation, scenario.promise = generator.choice(photos.CUSTOMISATIONS), AT_ONCE


def awkward_dice(scenario, generator):
    scenario.step_dice, scenario.column = generator.choice(dice.AWKWARD), IN_STEP
    promise_by_rarity(scenario)


def step_for_few_samples(scenario, generator):
    scenario.step_dice, scenario.column = generator.choice(dice.BEHAVING), IN_STEP
    scenario.indices, scenario.rate = few_indices(scenario, generator), 1
    promise_by_rarity(scenario)


def awkward_reader(scenario, generator):
    pick = generator.choice
    scenario.reader = pick(readers.AWKWARD)
    scenario.column = scenario.reader.column
    if scenario.column in (None, IN_STEP):
        scenario.step_dice = pick(dice.BEHAVING)
    else:
        scenario.getitem_dice = pick(dice.BEHAVING + dice.AWKWARD)
    if scenario.reader in readers.SELECTIVE and pick((True, False, False)):
        scenario.indices = few_indices(scenario, generator)
    promise_by_rarity(scenario)


def visible_change(scenario, generator):
    pick = generator.choice
    scenario.change = pick(changes.OF_DATASET + changes.OF_TRANSFORM + changes.EDITS)
    scenario.change_epochs = (pick((1, 2)),)
    if scenario.change in changes.EDITS:
        scenario.storage = pick([kind for kind in storage.STORAGES if kind.shows_edits])
    if scenario.change is changes.rate:
        scenario.step_dice, scenario.rate = pick(dice.BEHAVING), pick((0, 0.02, 1))


def change_in_every_epoch(scenario, generator):
    scenario.change = generator.choice((changes.attribute, changes.first_step, changes.last_step))
    scenario.change_epochs, scenario.promise = tuple(range(1, EPOCHS)), AT_ONCE


def hidden_change(scenario, generator):
    pick = generator.choice
    scenario.change, scenario.promise = pick(changes.EDITS * 2 + changes.ELSEWHERE), WHEN_CHECKED
    scenario.change_epochs = (pick((1, 2)),)
    if scenario.change in changes.EDITS:
        scenario.storage = pick([kind for kind in storage.STORAGES if not kind.shows_edits])
    else:
        scenario.change_epochs = pick((scenario.change_epochs, tuple(range(1, EPOCHS))))
    scenario.workers = pick((scenario.workers,) * 4 + (1,))


ODDITIES = (
    *(nothing_odd, nothing_odd, nothing_random, *[real_steps] * 3, customised_steps),
    *(awkward_dice, awkward_dice, step_for_few_samples, *[awkward_reader] * 6),
    *(visible_change, visible_change, change_in_every_epoch, hidden_change, hidden_change),
)


def few_indices(scenario, generator):
    return tuple(generator.sample(range(scenario.size), generator.choice((1, 3))))


def promise_by_rarity(scenario):
    is_rare = scenario.indices or (scenario.column and scenario.rate < 0.1)
    # `InC` draws from the C library's generator, whose state FixedLoader cannot watch. If such a
    # step rarely acts and no later step is random, the loader may take the whole transform to be
    # deterministic and cache it. Only a later check of the cache can then find the mistake.
    is_unseen = scenario.step_dice is dice.InC and not scenario.later_dice and scenario.rate <= 0.1
    scenario.promise = WHEN_CHECKED if is_rare or is_unseen else AT_ONCE


def reconcile(scenario, pick):
    """Leave out the combinations that mean nothing, or on which two stock runs would disagree."""
    needs_workers = {dice.WorkerSeed, dice.SeededByWorkerInit, readers.KnowsWorkers}
    if needs_workers & {scenario.step_dice, scenario.getitem_dice, scenario.reader}:
        scenario.workers = pick((1, 1, 2))
    elif {dice.InC, dice.CallCounter} & {scenario.step_dice, scenario.getitem_dice}:
        scenario.workers = pick((0, 0, 1))
    # Sending a tensor from a worker is slow, so scenarios with workers send few of them.
    if scenario.workers:
        scenario.batch_size, scenario.record = 8, pick(("array", "tensor"))
    # A persistent worker keeps its own copy of the dataset, so even with the stock loader it sees a
    # change only if it is made outside that copy: in shared memory, or in files that it rereads.
    # Scenarios with any other change do not use persistent workers.
    is_outside = scenario.change is changes.shared_memory or (
        scenario.change in changes.EDITS
        and not (scenario.storage.remembers or issubclass(scenario.storage, storage.InList))
    )
    if not scenario.workers or (scenario.change and not is_outside):
        scenario.persistent = False
    if not scenario.shuffle:
        scenario.mode = "fixed"
    if scenario.reader.takes_pairs:
        scenario.chain = pick(steps.CHAINS_FOR_PAIRS)
    if not scenario.reader.is_chained:
        scenario.later_dice = None
    seeds_workers = dice.SeededByWorkerInit in (scenario.step_dice, scenario.getitem_dice)
    if scenario.change is changes.length or seeds_workers:
        scenario.nesting = None
    is_plain = scenario.container in ("tuple", "list", "dict") and scenario.record != "dict"
    if not is_plain or scenario.photos is photos.untransformed:
        scenario.on_disk = False  # A pack can store only some types of batch.
    if scenario.indices or scenario.photos or not scenario.is_random:
        scenario.other_seed = None


def albumentations(scenario, pick):
    if scenario.photos and not scenario.customisation:
        scenario.photos = pick((photos.albumented, photos.albumented_with_box))
        scenario.reader = readers.Albumented
    elif scenario.reader in readers.BEHAVING and not scenario.photos:
        scenario.reader, scenario.record = readers.Albumented, "array"


def table(scenario, pick):
    """A table's length and values are fixed, and a worker cannot reach the dice through it."""
    is_edited = scenario.change in (changes.length, *changes.EDITS)
    if is_edited or dice.SeededByWorkerInit in (scenario.step_dice, scenario.getitem_dice):
        return
    scenario.table = pick(("with_transform", "set_transform"))
    scenario.storage, scenario.container = storage.InList, "dict"
    scenario.nesting = scenario.nesting and "Subset"
    promise_for_rerun(scenario)


def named_method(scenario, pick):
    scenario.names_method, scenario.on_disk = True, False
    if scenario.column:
        # With `cache_method`, the loader caches only what `load` returns, and reruns all the random
        # code. So a draw that would be frozen must not wait for a later check, however rare it is.
        scenario.promise = AT_ONCE
    promise_for_rerun(scenario)


def promise_for_rerun(scenario):
    """A draw in `__getitem__` is not awkward if all that follows the loading is rerun."""
    is_seen = scenario.names_method or scenario.promise == AT_ONCE
    if scenario.getitem_dice in dice.BEHAVING and is_seen:
        scenario.promise = BEHAVES


def slices_or_names(scenario, pick):
    is_steady = scenario.change in (None, changes.first_step, changes.last_step)
    if scenario.promise == BEHAVES and is_steady and not scenario.photos:
        scenario.reader = pick((readers.Slices, readers.NamesFile))
        scenario.storage, scenario.chain = storage.InFiles, pick(("function", scenario.chain))
        scenario.container, scenario.on_disk = "tuple", pick((True, False))


# Each variant turns a finished scenario into a special case, if the scenario's parts allow that.
VARIANTS = (*[None] * 8, albumentations, albumentations, table, named_method, slices_or_names)
