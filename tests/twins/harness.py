"""Running a scenario's twins, and judging their differences by the rule.

Wrapping changes which samples share a batch, and nothing else, unless a warning says so.
"""

import random
import warnings
from collections import Counter, defaultdict

import numpy as np
import torch

from fmgd_torch import FMGDWarning
from fmgd_torch.utils.rank_group import RankGroup
from tests.twins.scripts import CAN_RESUME, EPOCHS, SCRIPTS, Run


def differences(scenario, folder):
    """What the wrapped script did otherwise than the stock one. Every rank must call this."""
    stock, _ = record(scenario, folder / "stock", True)
    wrapped, warned = record(scenario, folder / "wrapped", False)
    found = [f"a needless {kind}" for kind in warned - expected_warnings(scenario)]
    found += of_steps(stock, wrapped, scenario, warned) + of_samples(stock, wrapped, warned)
    if can_resume(scenario) and len(stock[0]) > scenario.checkpoint_step:
        stock_rest, _ = record(scenario, folder / "stock", True, resumes=True)
        rest, _ = record(scenario, folder / "wrapped", False, resumes=True)
        # The resumed wrapped run may match either the rest of the unbroken stock run or the resumed
        # stock run. The two stock runs differ for an IterableDataset under Accelerate, which
        # restarts the interrupted epoch, whereas FixedLoader continues it.
        if of_steps([steps[scenario.checkpoint_step :] for steps in stock], rest, scenario, warned):
            found += [f"resumed: {x}" for x in of_steps(stock_rest, rest, scenario, warned)]
        found += of_resuming(wrapped, rest, scenario)
    return found


def can_resume(scenario):
    """A state that is saved straight after an inner pass is that pass's, as the docs say."""
    is_nested = scenario.habit == "pass within a pass" and scenario.framework == "plain"
    return scenario.framework in CAN_RESUME and not (is_nested and scenario.checkpoint_step == 2)


def record(scenario, folder, is_stock, resumes=False):
    """Each rank's steps, and the kinds of warning that we gave."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(scenario.number)
    run = Run(scenario, folder, is_stock, resumes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SCRIPTS[scenario.framework](run)
    ours = {one.category.__name__ for one in caught if issubclass(one.category, FMGDWarning)}
    steps, warned = zip(*RankGroup().gather((run.steps, ours)), strict=True)
    return steps, set().union(*warned)


def expected_warnings(scenario):
    options, kinds = scenario.options, set()
    if scenario.dataset in ("getitem", "rare", "set_epoch") or options.get("max_memory"):
        kinds.add("CacheWarning")
    if scenario.drop_last and options["mode"] != "shuffled":
        kinds.add("CoverageWarning")
    if scenario.sampler == "shuffle" and "world_size" not in options:
        kinds.add("ShardingWarning")
    return kinds


def of_steps(stock, wrapped, scenario, warned):
    found = []
    for theirs, ours in zip(stock, wrapped, strict=True):
        names = ["epoch", "form", "syncs"]
        # The Accelerate script sizes its learning-rate schedule from `len(loader)` before it calls
        # `prepare`. If FixedLoader has sharded the data automatically, as a ShardingWarning shows,
        # that length covers only one rank's batches. The learning rates may then differ from the
        # stock run's, so they are not compared.
        names += (
            []
            if scenario.framework == "accelerate" and "ShardingWarning" in warned
            else ["learning rate"]
        )
        for name in names:
            if [step.get(name) for step in theirs] != [step.get(name) for step in ours]:
                found.append(f"{name}: {len(theirs)} and {len(ours)} steps differ")
        counted = (sum(step.get("counted", 0) for step in steps) for steps in (theirs, ours))
        if len(set(counted)) > 1:
            found.append("gather_for_metrics counts other numbers")
    return sorted(set(found))


def of_samples(stock, wrapped, warned):
    theirs, ours = by_epoch(stock), by_epoch(wrapped)
    their_samples, our_samples = (
        [{row[0] for row in rows} for rows in run] for run in (theirs, ours)
    )
    found = []
    if list(map(len, theirs)) != list(map(len, ours)):
        found.append(f"samples an epoch: {list(map(len, theirs))} and {list(map(len, ours))}")
    if not varies(their_samples) and our_samples != their_samples:
        found.append("other samples")
    if varies(their_samples) and not varies(our_samples) and "CoverageWarning" not in warned:
        found.append("the same samples in every epoch")
    repeats = [
        sum(map(len, run)) > sum(map(len, seen))
        for run, seen in ((theirs, their_samples), (ours, our_samples))
    ]
    if repeats == [False, True]:
        found.append("samples are repeated within an epoch")
    if [{row[2] for row in rows} for rows in theirs] != [{row[2] for row in rows} for rows in ours]:
        found.append("the dataset's epoch")
    noises = [Counter(row[1] for rows in run for row in rows if row[1]) for run in (theirs, ours)]
    # `stock` has one entry for each rank. All ranks are seeded alike and may draw the same numbers,
    # with the stock loader too. So a number counts as repeated only if it appears more often than
    # there are ranks.
    if max(noises[1].values(), default=0) > len(stock):
        found.append("random draws are repeated")
    if noises[0].total() > 2 * EPOCHS and not noises[1]:
        found.append("nothing is random")
    return found


def of_resuming(unbroken, rest, scenario):
    """The loader's own state goes on exactly. Without it, only the fixed batches do."""
    has_state = scenario.framework == "plain" or (
        scenario.framework == "accelerate" and scenario.stateful
    )
    moves_epochs = scenario.habit == "pass within a pass" and scenario.framework == "plain"
    is_drawn = scenario.sampler not in ("shuffle", "in order")
    if (is_drawn and not has_state) or moves_epochs:
        return []
    columns = 2 if has_state and scenario.dataset != "rare" else 1

    def rows(steps):
        return [[row[:columns] for row in step["rows"]] for step in steps]

    pairs = zip(unbroken, rest, strict=True)
    is_exact = all(rows(whole[scenario.checkpoint_step :]) == rows(part) for whole, part in pairs)
    return [] if is_exact else ["resumed: other batches than in the unbroken run"]


def by_epoch(ranks):
    rows = defaultdict(list)
    for step in (step for steps in ranks for step in steps):
        rows[step["epoch"]] += step["rows"]
    return list(rows.values())


def varies(epochs):
    return any(epoch != epochs[0] for epoch in epochs)
