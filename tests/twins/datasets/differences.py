"""What the wrapped twin delivered that the stock twin could not have."""

from dataclasses import dataclass
from itertools import pairwise

from tests.twins.datasets import photos
from tests.twins.datasets.building import dice_classes
from tests.twins.datasets.dice import WorkerSeed
from tests.twins.datasets.evidence import DRAWS
from tests.twins.datasets.scenarios import EPOCHS

# If one loader's samples hold at least this many random draws from some part of the pipeline, and
# the other loader's hold none, the difference is too large to be chance.
MANY = 20


@dataclass
class Difference:
    """One difference. It has an `index` if it is one sample's, and a `column` if it is a draw's."""

    kind: str
    epoch: int
    detail: str = ""
    index: int | None = None
    column: int | None = None


def differences(scenario, stock, wrapped):
    found = [*of_facts(stock, wrapped), *of_repeated_draws(scenario, wrapped)]
    if wrapped.error:
        epoch = max(len(wrapped.epochs) - 1, 0)
        return [*found, Difference("an error", epoch, repr(wrapped.error)[-300:])]
    found += [*of_coverage(scenario, stock, wrapped), *of_missing_draws(scenario, stock, wrapped)]
    found += of_pinned_draws(scenario, stock, wrapped)
    if scenario.photos in photos.STEADY:
        found += of_pixels(stock, wrapped)
    elif scenario.photos:
        found += of_poses(stock, wrapped)
    return found


def of_facts(stock, wrapped):
    for epoch in range(len(wrapped.epochs)):
        expected = {sample.index: sample.facts for sample in stock.samples(epoch)}
        for sample in wrapped.samples(epoch):
            for name, theirs in expected.get(sample.index, {}).items():
                if (ours := sample.facts.get(name)) != theirs:
                    detail = f"sample {sample.index} has {ours}, not {theirs}"
                    yield Difference(f"wrong {name}", epoch, detail, sample.index)


def of_coverage(scenario, stock, wrapped):
    arrange = sorted if scenario.shuffle else list
    for epoch in range(EPOCHS):
        theirs, ours = (
            arrange(sample.index for sample in run.samples(epoch)) for run in (stock, wrapped)
        )
        if theirs != ours:
            yield Difference("other samples", epoch)


def of_repeated_draws(scenario, run):
    columns = [
        column
        for column, dice in dice_classes(scenario).items()
        if not dice.repeats(scenario.workers, scenario.persistent)
    ]
    owners = {}
    for epoch in range(len(run.epochs)):
        for sample in run.samples(epoch):
            for column, draws in sample.draws.items():
                for draw in draws:
                    owner = owners.get(draw)
                    owners[draw] = (column, sample.index)
                    if owner and owner[0] != column:
                        detail = f"{DRAWS[owner[0]]} and {DRAWS[column]}"
                        yield Difference("a shared stream", epoch, detail)
                    elif owner and column in columns:
                        kind = "frozen draws" if owner[1] == sample.index else "repeated draws"
                        detail = f"sample {sample.index}, in {DRAWS[column]}"
                        yield Difference(kind, epoch, detail, sample.index, column)


def of_pinned_draws(scenario, stock, wrapped):
    """Where the stock workers repeat their draws, its shuffle still gives them to other samples."""

    def is_pinned(run, column):
        epochs = [run.samples(epoch) for epoch in range(1, EPOCHS)]
        draws = [{sample.index: sample.draws[column] for sample in epoch} for epoch in epochs]
        return all(later == draws[0] for later in draws)

    for column, dice in dice_classes(scenario).items():
        # `WorkerSeed` draws from only the worker's seed and the sample's index, and a persistent
        # worker's seed never changes. With fixed batches each sample stays with one worker and
        # rightly keeps its draw, so these dice are skipped.
        if dice is WorkerSeed or not dice.repeats(scenario.workers, scenario.persistent):
            continue
        acts = wrapped.draws(column, [1])
        if acts and is_pinned(wrapped, column) and not is_pinned(stock, column):
            yield Difference("each sample keeps its draw", 1, f"in {DRAWS[column]}")


def of_missing_draws(scenario, stock, wrapped):
    for start, stop in pairwise((0, *scenario.change_epochs[:1], EPOCHS)):
        for column, place in DRAWS.items():
            theirs, ours = (len(run.draws(column, range(start, stop))) for run in (stock, wrapped))
            if min(theirs, ours) == 0 and max(theirs, ours) >= MANY:
                detail = f"{place} acts {ours} times, not {theirs}"
                yield Difference("a random part is off or on", start, detail)


def of_pixels(stock, wrapped):
    expected = {sample.index: sample.photo for sample in stock.samples(0)}
    for epoch in range(EPOCHS):
        for sample in wrapped.samples(epoch):
            theirs, ours = expected[sample.index], sample.photo
            rounding = 1e-5 if theirs.is_floating_point() else 1
            if (
                theirs.shape == ours.shape
                and (gap := (theirs.double() - ours).abs().max()) > rounding
            ):
                detail = f"sample {sample.index} is off by {gap}"
                yield Difference("wrong pixels", epoch, detail, sample.index)


def of_poses(stock, wrapped):
    def is_frozen(run):
        poses = [{one.index: one.pose for one in run.samples(epoch)} for epoch in range(1, EPOCHS)]
        return all(later == poses[0] for later in poses)

    def is_by_batch(run):
        batches = (batch for epoch in run.epochs for batch in epoch)
        return all(len({sample.pose for sample in batch}) == 1 for batch in batches)

    if is_frozen(wrapped) and not is_frozen(stock):
        yield Difference("frozen crops and flips", 1)
    if is_by_batch(wrapped) and not is_by_batch(stock):
        yield Difference("one crop or flip for a whole batch", 0)
