"""What a comparison shows: whether a method is as good as the baseline, and whether it pays.

A verdict is a dict in types that JSON holds, and docs/api.md describes each entry.
"""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from fmgd_torch.comparing.clock import Clock
from fmgd_torch.comparing.conclusion import tell_quality, tell_time
from fmgd_torch.comparing.evaluation import Labels
from fmgd_torch.comparing.learning import final_rows, has_learnt, why_accuracy_says_nothing
from fmgd_torch.comparing.measures import Criterion, has_measure
from fmgd_torch.comparing.methods import FIXED_METHODS, label_of
from fmgd_torch.comparing.named_loaders import NamedLoaders
from fmgd_torch.comparing.records import Row
from fmgd_torch.comparing.series import Facts, Series

# The default margin is one percentage point for accuracy. For any other measure, it is this
# fraction of the baseline's final value.
_DEFAULT_MARGIN = 0.01
# Saving less than this share of the baseline's time is no gain, because two runs of the same
# program differ by as much.
_LEAST_GAIN = 0.05
_NO_LABELS = Labels()


def unfinished_verdict(
    settings: Mapping[str, Any],
    loaders: NamedLoaders,
    criterion: Criterion,
    untrained: Sequence[Row],
) -> dict[str, Any]:
    """The entries that are known before the end, which are enough to print and draw the curves."""
    methods = settings["methods"]
    baselines = () if "loaders" in settings else ("sfmgd", "smgd")
    return {
        "baseline": next((name for name in baselines if name in methods), methods[0]),
        "measure": criterion.monitor or ("val_loss" if settings["validation"] else "train_loss"),
        "greater_is_better": bool(criterion.greater_is_better),
        "target": None,
        "margin": criterion.margin,
        "timed": not loaders.untimed,
        "methods": {},
        "against_smgd": None,
        "learnt_nothing": [],
        "names": loaders.names,
        "untrained": list(untrained),
        "optimum": loaders.optimum,
        "conclusion": ["The run is unfinished, so nothing is judged. The same call continues it."],
    }


def judge(
    rows: Sequence[Row],
    clocks: Mapping[str, Sequence[Clock]],
    settings: Mapping[str, Any],
    loaders: NamedLoaders,
    criterion: Criterion,
    *,
    untrained: Sequence[Row] = (),
    labels: Labels = _NO_LABELS,
    notes: Sequence[str] = (),
) -> dict[str, Any]:
    """The verdict on finished runs. `notes` are added to its conclusion."""
    methods, epochs = settings["methods"], settings["epochs"]
    why_untimed = _why_untimed(clocks, loaders)
    verdict = unfinished_verdict(settings, loaders, criterion, untrained)
    (measure, is_greater, margin), remarks = _settled(criterion, rows, epochs, labels)
    assert measure is not None
    series = {name: Series(rows, name, measure, epochs, bool(is_greater)) for name in methods}
    base = series[baseline := verdict["baseline"]]
    if margin is None:
        sizes = (abs(fmean(each.finals)) for each in (base, *series.values()) if each.is_whole)
        margin = _DEFAULT_MARGIN * (1 if measure == "val_accuracy" else next(sizes, 0.0))
    resolution = 1 / labels.total if measure == "val_accuracy" and labels.total else 0.0
    idle = [
        name
        for name in methods
        if not has_learnt(final_rows(rows, name, epochs), untrained, labels, measure, base.sign)
    ]

    def beside(name: str, other: str) -> Facts:
        facts = series[name].beside(series[other], margin, resolution)
        return facts | {"quality": None} if {name, other} <= set(idle) else facts

    facts = {name: beside(name, baseline) for name in methods}
    for name in methods:
        facts[name]["waiting_share"] = _waiting_share(clocks[name])
    others = [name for name in methods if name != baseline]
    candidates = [name for name in others if "loaders" in settings or name in FIXED_METHODS]
    for name in candidates:
        ours, theirs, is_timed = facts[name], facts[baseline], not why_untimed
        pays = _pays(series[name], base, ours, theirs, margin, is_timed, loaders.equal_steps)
        facts[name]["pays"] = None if {name, baseline} <= set(idle) else pays
    verdict |= {
        "measure": measure,
        "greater_is_better": is_greater,
        "target": fmean(base.finals) if base.is_whole else None,
        "margin": margin,
        "timed": not why_untimed,
        "methods": facts,
        "against_smgd": beside("fmgd", "smgd") if {"fmgd", "smgd"} <= set(methods) else None,
        "learnt_nothing": idle,
    }
    lines = tell_quality(verdict, series) + remarks
    if others and why_untimed:
        lines.append(why_untimed)
    elif others:
        lines += tell_time(verdict, series, candidates or others)
    resumed = [
        label_of(name, loaders.names)
        for name in methods
        if any(clock.resumed for clock in clocks[name])
    ]
    if resumed and not why_untimed:
        lines.append(
            f"Resumed: {', '.join(resumed)}. The seconds add up each epoch once, as it was timed "
            "then, and leave out what resuming read again."
        )
    return verdict | {"conclusion": [*lines, *notes, *loaders.notes]}


def _why_untimed(clocks: Mapping[str, Sequence[Clock]], loaders: NamedLoaders) -> str | None:
    """Why the methods' seconds cannot be compared, or None if they can."""
    if loaders.untimed:
        return f"All methods load alike here, so only quality is judged. {loaders.untimed}"
    machines = {name for each in clocks.values() for clock in each for name in clock.machines}
    if len(machines) > 1:
        return (
            f"Some epochs ran on {' and some on '.join(sorted(machines))}, so only quality is "
            "judged. To compare time, run it all on one of them, in another folder."
        )
    return None


def _settled(
    criterion: Criterion, rows: Sequence[Row], epochs: int, labels: Labels
) -> tuple[Criterion, list[str]]:
    """Choose the measure to judge, and return the criterion with any remarks on that choice."""
    cause = why_accuracy_says_nothing(rows, epochs, labels)
    if criterion.monitor:
        is_doubtful = cause and criterion.monitor == "val_accuracy"
        return criterion, [f"Accuracy says little here: {cause}."] if is_doubtful else []
    if cause:
        # The user's margin is dropped, because it was meant for an accuracy and not for a loss.
        return Criterion("val_loss", False), [f"The loss is judged, because {cause}."]
    usable = (name for name in ("val_accuracy", "val_loss") if has_measure(rows, name))
    measure = next(usable, "train_loss")
    return Criterion(measure, measure == "val_accuracy", criterion.margin), []


def _waiting_share(clocks: Sequence[Clock]) -> float | None:
    seconds = sum(clock.seconds for clock in clocks)
    return sum(clock.waiting for clock in clocks) / seconds if seconds else None


def _pays(
    series: Series,
    base: Series,
    ours: Facts,
    theirs: Facts,
    margin: float,
    is_timed: bool,
    equal_steps: bool,
) -> bool | None:
    """Whether a method is worth using in place of the baseline, or None if that is undecided.

    A method pays if it is faster and no worse, or if it is better and reaches the baseline's final
    value sooner.
    """
    if base.is_whole and (not series.is_whole or ours["quality"] == "worse"):
        return False
    if not is_timed or not base.is_whole:
        return None
    is_faster = min(series.speedups_over(base)) > 1 and _is_gain(ours["seconds"], theirs["seconds"])
    # If a step costs all methods the same, a method can be faster only by waiting less for its
    # batches. Any other speedup is timing noise.
    if is_faster and (not equal_steps or _waits_less(ours, theirs)):
        ends = ours["interval"] or ()
        return True if ends and all(series.sign * end >= -margin for end in ends) else None
    return ours["quality"] == "better" and _is_gain(
        ours["seconds_to_target"], theirs["seconds_to_target"]
    )


def _waits_less(ours: Facts, theirs: Facts) -> bool:
    """Whether a method spends a clearly smaller share of its time waiting than the baseline.

    Shares are compared instead of seconds, so that a machine that happened to run slower for one
    method does not affect the answer. An unknown share counts as waiting less.
    """
    if ours["waiting_share"] is None or theirs["waiting_share"] is None:
        return True
    return _is_gain(1 - theirs["waiting_share"], 1 - ours["waiting_share"])


def _is_gain(smaller: float, larger: float) -> bool:
    return smaller < (1 - _LEAST_GAIN) * larger
