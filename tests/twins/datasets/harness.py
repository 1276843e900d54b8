"""Running a scenario's twins, and judging whether the user was told of their differences in time.

`scenarios` says when a warning is due. Nothing excuses a needless warning, a lost cache, or draws
that do not follow the script's generators.
"""

from dataclasses import dataclass, field, replace

from fmgd_torch import CacheWarning, StaleWarning
from tests.twins.datasets.building import dice_classes
from tests.twins.datasets.dice import CallCounter
from tests.twins.datasets.differences import differences
from tests.twins.datasets.evidence import DRAWS, IN_STEP
from tests.twins.datasets.readers import Albumented, NamesFile
from tests.twins.datasets.scenarios import AT_ONCE, BEHAVES, EPOCHS
from tests.twins.datasets.script import fixed, run_script, stock


@dataclass
class Verdict:
    """The outcome of a scenario.

    Attributes:
        failures: For each kind of failure, the details of one case.
        told: The differences that a warning told of in time.
        unreached: The differences that no check reached, and no warning told of.
        is_cached: Whether the loader had a cache at the end.
    """

    failures: dict = field(default_factory=dict)
    told: list = field(default_factory=list)
    unreached: list = field(default_factory=list)
    is_cached: bool = False


def judge(scenario, wrap=fixed):
    theirs, ours = run_script(scenario, stock), run_script(scenario, wrap)
    if theirs.error:
        raise theirs.error
    found = differences(scenario, theirs, ours)
    verdict = of_differences(scenario, found, ours) if found else Verdict()
    verdict.is_cached = bool(ours.info) and not ours.info.startswith("Cached: nothing")
    if not ours.error:
        verdict.failures.update(of_false_alarms(scenario, ours))
        verdict.failures.update(of_generators(scenario, theirs, ours))
        if scenario.other_seed and not found:
            verdict.failures.update(of_seeds(scenario, ours, wrap))
    return verdict


def of_differences(scenario, found, run):
    if scenario.promise == BEHAVES:
        return failed(found, "in a dataset that behaves")
    if run.error and not run.warnings:
        return failed(found[-1:], "that the stock loader does not raise")
    due = 0 if scenario.promise == AT_ONCE else first_check_to_reach(scenario, found, run)
    if due is None:
        return Verdict(told=found) if run.warnings else Verdict(unreached=found)
    if not any(epoch <= due for epoch, _ in run.warnings):
        when = "before the first batch" if scenario.promise == AT_ONCE else "when checked"
        return failed(found, f"with no warning {when}", f" (due by epoch {due})")
    # A CacheWarning tells the user that the batches are still right, and only a StaleWarning says
    # that they may be wrong. So a difference from epoch `due` onwards needs a StaleWarning.
    later = [difference for difference in found if difference.epoch >= due]
    if later and not any(isinstance(warning, StaleWarning) for _, warning in run.warnings):
        return failed(later, "after a warning that the results are right")
    return Verdict(told=found)


def failed(found, why, note=""):
    # A dict keeps the last value given for a key, so `found` is reversed in order to report the
    # first difference of each kind.
    return Verdict(
        {f"{one.kind}, {why}": f"epoch {one.epoch}: {one.detail}{note}" for one in found[::-1]}
    )


def first_check_to_reach(scenario, found, run):
    """A check is a real read after the first epoch, before the first batch of its own epoch."""
    if CallCounter in dice_classes(scenario).values():
        # With `CallCounter`, each read changes the dataset's state. FixedLoader then makes extra
        # reads to learn which state that is, and need not compare such samples with its cache.
        # `run.reads` does not say which reads were compared, so no epoch can be named by which a
        # warning is due.
        return None
    checks = (read for read in run.reads if read.epoch > 0 and read.is_early)
    reaching = (read for read in checks if any(shows(scenario, run, read, one) for one in found))
    return next((read.epoch for read in reaching), None)


def shows(scenario, run, read, difference):
    """Whether the read gave something else than the cache did, and for the difference's cause."""
    if difference.kind == "frozen draws":
        column = difference.column
        earlier = [one for one in run.samples(read.epoch - 1) if one.index == read.index]
        cached = earlier[0].draws[column] if earlier else []
        return column in read.draws and read.draws[column] not in (cached or [0.0])
    if scenario.column == IN_STEP:
        return bool(read.draws.get(IN_STEP))
    return read.index == difference.index and read.epoch >= difference.epoch


def of_false_alarms(scenario, run):
    if scenario.promise != BEHAVES:
        return
    if scenario.saves_nothing:
        yield from of_pointless_cache(scenario, run)
        return
    for _, warning in run.warnings:
        yield f"a needless {type(warning).__name__}", str(warning)
    if scenario.table and "after decoding" in run.info and is_rerun(scenario):
        # Here the loader caches the table's decoded rows and runs the random transform in every
        # epoch. `run.reads` records the transform's calls and not the decoding, so the test below
        # would report a lost cache even when the cache works.
        return
    for epoch in set(range(1, EPOCHS)) - set(scenario.change_epochs):
        indices = {read.index for read in run.reads if read.epoch == epoch}
        if len(indices) >= len(run.samples(epoch)):
            yield "a lost cache", f"epoch {epoch} read all samples again"


def is_rerun(scenario):
    """Whether a table's transform is random."""
    return replace(scenario, collate_dice=None).is_random


def of_pointless_cache(scenario, run):
    has_names = scenario.reader is NamesFile
    reason = "only file names" if has_names else "in memory already"
    if not (run.info.startswith("Cached: nothing") and reason in run.info):
        yield "a cache that saves nothing", run.info
    due = [reason] if has_names else ["writes no pack"] if scenario.on_disk else []
    given = [warning for _, warning in run.warnings]
    if len(given) != len(due) or not all(
        isinstance(warning, CacheWarning) and words in str(warning)
        for warning, words in zip(given, due, strict=True)
    ):
        yield "other warnings than are due", f"{given}, not {due}"


def of_generators(scenario, stock_run, run):
    # The generators' states must match the stock run's only if nothing draws from them. That rules
    # out albumentations, whose Compose draws in each call even if no step is random.
    if scenario.shuffle or scenario.is_random or scenario.reader is Albumented:
        return
    for epoch, (theirs, ours) in enumerate(zip(stock_run.generators, run.generators, strict=True)):
        for name in theirs:
            if theirs[name] != ours[name]:
                yield f"{name}'s generator is left elsewhere", f"after epoch {epoch}"


def of_seeds(scenario, run, wrap):
    """Run again with one seed changed. The draws that follow that seed change, and no others."""
    name, epochs = scenario.other_seed, range(2)
    again = run_script(scenario, wrap, len(epochs), name)
    if again.error:
        return
    followed = {c: dice.follows(scenario.workers) for c, dice in dice_classes(scenario).items()}
    if scenario.getitem_dice:
        # The draw in `__getitem__` may decide whether the transform runs, so changing its seed can
        # change the transform's draws too. Only its own column is therefore compared between the
        # two runs.
        followed = {scenario.column: followed[scenario.column]}
    for column, seed in followed.items():
        first, second = run.draws(column, epochs), again.draws(column, epochs)
        detail = f"{DRAWS[column]} follows the {seed} seed, and the {name} seed was changed"
        if seed == name and first & second:
            yield "draws ignore their seed", detail
        if seed not in (name, None) and first != second:
            yield "draws follow another seed", detail
