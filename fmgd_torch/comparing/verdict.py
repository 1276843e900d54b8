"""What a comparison shows: whether a method is as good as the baseline, and whether it pays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

from fmgd_torch.comparing.intervals import paired_interval, quality_of
from fmgd_torch.comparing.methods import FIXED_METHODS, label_of
from fmgd_torch.comparing.named_loaders import NamedLoaders
from fmgd_torch.comparing.records import MEASURES, Clock, Row, has_measure, show_gap

# A point of accuracy, or this share of the baseline's loss.
_DEFAULT_MARGIN = 0.01
# A smaller share of the baseline's time is no gain: two runs of one program differ by as much.
_LEAST_GAIN = 0.05
_LEAST_PROGRESS = 0.001
Facts = dict[str, Any]


def judge(
    rows: Sequence[Row],
    clocks: Mapping[str, Sequence[Clock]],
    settings: Mapping[str, Any],
    loaders: NamedLoaders,
    margin: float | None = None,
    *,
    labels: int = 0,
    batch_norm: bool = False,
) -> dict[str, Any]:
    """The verdict, in types that JSON holds. docs/compare.md describes each entry.

    Args:
        labels: How many predictions an accuracy counts.
        batch_norm: Whether the model has such a layer.
    """
    methods, named = settings["methods"], "loaders" in settings
    baseline = methods[0]
    if not named:
        baseline = next((name for name in ("sfmgd", "smgd") if name in methods), baseline)
    measure = _choose_measure(rows)
    curves = {method: _Curves(rows, method, measure, settings["epochs"]) for method in methods}
    base, is_accuracy = curves[baseline], measure == "val_accuracy"
    # A margin that was meant for an accuracy says nothing of a loss.
    if margin is None or (not is_accuracy and has_measure(rows, "val_accuracy")):
        margin = _DEFAULT_MARGIN * (1 if is_accuracy else _size_of_loss(base, *curves.values()))
    resolution = 1 / labels if is_accuracy and labels else 0.0
    facts = {name: curves[name].beside(base, margin, resolution) for name in methods}
    for name in methods:
        facts[name]["waiting_share"] = _waiting_share(clocks[name])

    lines, judged = [], []
    for name in methods:
        if name != baseline and (named or name in FIXED_METHODS):
            judged.append(facts[name])
            lines.append(_tell_quality(curves[name], base, facts[name], margin))
            facts[name]["pays"], reason = _weigh(curves[name], base, facts, loaders, margin)
            lines += [reason] if reason else []
    against_smgd = None
    if {"fmgd", "smgd"} <= set(methods):
        against_smgd = curves["fmgd"].beside(curves["smgd"], margin, resolution)
        if baseline != "smgd":
            judged.append(against_smgd)
            lines.append(_tell_quality(curves["fmgd"], curves["smgd"], against_smgd, margin))
    if not named and any(facts.get(name, {}).get("quality") == "worse" for name in FIXED_METHODS):
        lines += _remedies(settings, batch_norm)
    if any(fact["difference"] is not None and fact["quality"] is None for fact in judged):
        many = settings["replications"] > 1
        lines.append(
            "More replications would tell more." if many else "Run 3 or more replications."
        )
    if judged and base.whole and _Curves(rows, baseline, "train_loss", settings["epochs"]).is_flat:
        lines.append(
            f"{base.label}'s training loss hardly moves after the first epoch. Either it needs "
            "only one, or it does not learn, and then its quality says nothing."
        )
    if loaders.untimed and len(methods) > 1:
        lines.append(f"All methods load alike here, so only quality is judged. {loaders.untimed}")
    resumed = [label_of(name) for name in methods if any(clock.resumed for clock in clocks[name])]
    if resumed and not loaders.untimed:
        lines.append(
            f"Resumed: {', '.join(resumed)}. The seconds add up each epoch once, as it was timed "
            "then, and leave out what resuming read again."
        )
    return {
        "baseline": baseline,
        "measure": measure,
        "target": fmean(base.finals) if base.whole else None,
        "margin": margin,
        "timed": not loaders.untimed,
        "methods": facts,
        "against_smgd": against_smgd,
        "conclusion": [*lines, *loaders.notes],
    }


class _Curves:
    """One method's measure and seconds, by epoch and then by replication."""

    def __init__(self, rows: Sequence[Row], method: str, measure: str, epochs: int) -> None:
        self.method, self.label, self.measure = method, label_of(method), measure
        own = [row for row in rows if row["method"] == method]
        by_epoch = [[row for row in own if row["epoch"] == t + 1] for t in range(epochs)]
        self.values = [[row[measure] for row in epoch] for epoch in by_epoch]
        self.seconds = [[row["seconds"] for row in epoch] for epoch in by_epoch]
        self.finals = self.values[-1]
        self.whole = all(row[measure] is not None and math.isfinite(row[measure]) for row in own)
        self.sign = 1 if measure == "val_accuracy" else -1

    @property
    def is_flat(self) -> bool:
        means = [fmean(values) for values in self.values]
        return len(means) > 1 and max(means) - min(means) <= _LEAST_PROGRESS * abs(means[0])

    def beside(self, base: "_Curves", margin: float, resolution: float) -> Facts:
        keys = ("seconds_to_target", "difference", "spread", "interval", "quality")
        facts = {"seconds": fmean(self.seconds[-1]) if self.whole else None} | dict.fromkeys(keys)
        if not (self.whole and base.whole):
            return facts
        epochs, target = zip(self.values, self.seconds, strict=True), fmean(base.finals)
        reached = (fmean(t) for values, t in epochs if self.sign * (fmean(values) - target) >= 0)
        differences = [a - b for a, b in zip(self.finals, base.finals, strict=True)]
        interval = paired_interval(differences, 0.0 if self is base else resolution)
        return facts | {
            "seconds_to_target": next(reached, None),
            "difference": fmean(differences),
            "spread": interval and max(stdev(differences), stdev(base.finals)),
            "interval": interval,
            "quality": quality_of(interval, margin, self.sign > 0),
        }

    def ends_sooner_than(self, base: "_Curves") -> bool:
        """By enough on average, and in every replication."""
        ours, theirs = self.seconds[-1], base.seconds[-1]
        always = all(a < b for a, b in zip(ours, theirs, strict=True))
        return always and fmean(ours) < (1 - _LEAST_GAIN) * fmean(theirs)


def _choose_measure(rows: Sequence[Row]) -> str:
    """An accuracy that training never moves, as with a rare class, cannot tell methods apart."""
    stuck = len(rows) > 1 and len({row.get("val_accuracy") for row in rows} - {None}) == 1
    names = [name for name in MEASURES if not (stuck and name == "val_accuracy")]
    return next((name for name in names if has_measure(rows, name)), "train_loss")


def _size_of_loss(*curves: _Curves) -> float:
    return next((abs(fmean(each.finals)) for each in curves if each.whole), 0.0)


def _waiting_share(clocks: Sequence[Clock]) -> float | None:
    seconds = sum(clock.seconds for clock in clocks)
    return sum(clock.waiting for clock in clocks) / seconds if seconds else None


def _tell_quality(ours: _Curves, theirs: _Curves, facts: Facts, margin: float) -> str:
    name, other, measure = ours.label, theirs.label, ours.measure
    if failed := [f"{each.label}'s" for each in (ours, theirs) if not each.whole]:
        return (
            f"{name} cannot be judged against {other}: {' and '.join(failed)} loss blew up. "
            "Try a lower learning rate."
        )
    unit = " points" if measure == "val_accuracy" else ""
    gap = f"{MEASURES[measure]} differs by {show_gap(facts['difference'], measure)}{unit}"
    if facts["interval"] is None:
        return f"{name} against {other}: cannot tell from one replication. Its {gap}."
    low, high = facts["interval"]
    gap += f" (95% interval {show_gap(low, measure)} to {show_gap(high, measure)})"
    limit = f"the margin of {show_gap(margin, measure).replace('+', '±', 1)}{unit}"
    side = "ahead" if ours.sign * low > 0 else "behind"
    if facts["quality"] == "level":
        steady = f" It is steadily {side}, but by too little to matter." if low * high > 0 else ""
        return f"{name} is level with {other}: its {gap}, within {limit}.{steady}"
    if facts["quality"]:
        return f"{name} is {facts['quality']} than {other}: its {gap}, beyond {limit}."
    known = " It is level or better." if _is_no_worse(ours, facts, margin) else ""
    if low * high > 0:
        known = f" It is steadily {side}, but perhaps by too little to matter."
    return f"{name} against {other}: cannot tell. Its {gap}, partly beyond {limit}.{known}"


def _is_no_worse(curves: _Curves, facts: Facts, margin: float) -> bool:
    return bool(facts["interval"]) and all(curves.sign * x >= -margin for x in facts["interval"])


def _weigh(
    curves: _Curves, base: _Curves, facts: Mapping[str, Facts], loaders: NamedLoaders, margin: float
) -> tuple[bool | None, str | None]:
    """Whether the method pays, or None if that is open, and a sentence about its time."""
    ours, theirs, name, other = facts[curves.method], facts[base.method], curves.label, base.label
    worse = base.whole and (not curves.whole or ours["quality"] == "worse")
    if loaders.untimed or not (curves.whole and base.whole):
        return False if worse else None, None
    times = f"{ours['seconds']:.2f} s against {other}'s {theirs['seconds']:.2f} s"
    no_saving = None if "loaders" in loaders.settings else _why_no_saving(ours, theirs, other)
    # A gain that nothing explains is timing noise.
    if curves.ends_sooner_than(base) and not (no_saving and loaders.equal_steps):
        gain = f"it is {theirs['seconds'] / ours['seconds']:.1f} times as fast ({times})"
        if worse:
            return False, f"{name} does not pay: {gain}, but worse."
        if _is_no_worse(curves, ours, margin):
            return True, f"{name} pays: {gain}, and no worse."
        return None, f"{name} may pay: {gain}, but it may be worse."
    reached = ours["seconds_to_target"]
    if ours["quality"] == "better" and reached < (1 - _LEAST_GAIN) * theirs["seconds_to_target"]:
        return (
            True,
            f"{name} pays: it reaches {other}'s final quality in less time, and ends better.",
        )
    why = no_saving or "That is no steady gain."
    return False, f"{name} does not pay by the clock: it takes {times}. {why}"


def _why_no_saving(ours: Facts, theirs: Facts, other: str) -> str | None:
    if ours["waiting_share"] is None or theirs["waiting_share"] is None:
        return None
    # By share, so that a machine that ran slower for one method changes nothing.
    if 1 - theirs["waiting_share"] < (1 - _LEAST_GAIN) * (1 - ours["waiting_share"]):
        return None
    if theirs["waiting_share"] < 2 * _LEAST_GAIN:
        return (
            f"{other} waits for data only {theirs['waiting_share']:.0%} of the time, so there is "
            "little to save."
        )
    return (
        f"It waits for data about as long as {other} or longer. Caching has a cost, which only "
        "enough epochs, or loading that is slow enough, make up for."
    )


def _remedies(settings: Mapping[str, Any], batch_norm: bool) -> Iterator[str]:
    """For fixed batches that came out worse."""
    if settings["rates"][-1] >= max(settings["rates"]):
        yield "Fixed batches lose less as the learning rate falls. Try a schedule that lowers it."
    if "reordered" not in settings["methods"]:
        yield 'Add "reordered" to the methods: the same batches, in a new order each epoch.'
    if batch_norm:
        yield (
            "The model has BatchNorm, which can learn to rely on a sample's fixed batch. Larger "
            "batches weaken that."
        )
