"""What a comparison shows: how soon each method reaches the baseline's quality, and its cost."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

from fmgd_torch.comparing.feeds import Saving
from fmgd_torch.comparing.methods import KEEP_BATCHES, label_of
from fmgd_torch.comparing.records import Clock, Row, has_measure

# A smaller share of the baseline's time is no gain: two runs of one program differ by as much.
_LEAST_GAIN = 0.05
_LEAST_PROGRESS = 0.001
MEASURES = {
    "val_accuracy": "validation accuracy",
    "val_loss": "validation loss",
    "train_loss": "training loss",
}


def judge(
    rows: Sequence[Row],
    clocks: Mapping[str, Sequence[Clock]],
    settings: Mapping[str, Any],
    notes: Sequence[str],
    saving: Saving = "waiting",
) -> dict[str, Any]:
    """The verdict, in types that JSON holds. docs/compare.md describes each entry."""
    methods, named = settings["methods"], "loaders" in settings
    baseline = methods[0]
    if not named:
        baseline = next((name for name in ("sfmgd", "smgd") if name in methods), baseline)
    measure = _choose_measure(rows)
    curves = {method: _Curves(rows, method, measure, settings["epochs"]) for method in methods}
    base = curves[baseline]
    facts = {method: curves[method].beside(base) | _waiting(clocks[method]) for method in methods}
    lines = []
    for method in methods:
        if method != baseline and (named or method in KEEP_BATCHES):
            sooner = curves[method].ends_sooner_than(base)
            pays, reason = _weigh(method, baseline, facts, sooner, named, saving)
            facts[method]["pays"] = pays
            lines.append(reason)
    if base.whole and len(methods) > 1:
        if _Curves(rows, baseline, "train_loss", settings["epochs"]).is_flat:
            lines.append(
                f"{label_of(baseline)}'s training loss hardly moves after the first epoch. Either "
                "it needs only one, or it does not learn, and then its quality says nothing."
            )
        lines += _doubts_of_chance(facts.values(), settings["replications"])
    if resumed := [label_of(m) for m in methods if any(clock.resumed for clock in clocks[m])]:
        lines.append(
            f"Resumed: {', '.join(resumed)}. The seconds add up each epoch once, as it was timed "
            "then, and leave out what resuming read again."
        )
    return {
        "baseline": baseline,
        "measure": measure,
        "target": fmean(base.finals) if base.whole else None,
        "methods": facts,
        "conclusion": [*lines, *notes],
    }


def describe(verdict: Mapping[str, Any]) -> list[str]:
    """The verdict as lines of text."""
    measure, baseline = verdict["measure"], label_of(verdict["baseline"])
    if verdict["target"] is None:
        return list(verdict["conclusion"])
    target = format(verdict["target"], ".2%" if measure == "val_accuracy" else "#.5g")
    form = ".2%" if measure == "val_accuracy" else "#.2g"
    width = max(6, *(len(label_of(method)) for method in verdict["methods"]))
    lines = [
        f"Beside {baseline}'s final {MEASURES[measure]} of {target}:",
        f"{'method':<{width}}{'reached after':>20}{'waits for data':>16}   difference (spread)",
    ]
    for method, facts in verdict["methods"].items():
        nearly = f"nearly, {facts['seconds']:.2f} s" if facts["quality"] == "level" else "never"
        reached = _or(facts["seconds_to_target"], "{:.2f} s", nearly)
        waiting = _or(facts["waiting_share"], "{:.0%}", "-")
        difference = _or(facts["difference"], f"{{:+{form}}}", "-")
        difference += _or(facts["spread"], f" ({{:{form}}})", "")
        if method == verdict["baseline"]:
            difference = "baseline"
        lines.append(f"{label_of(method):<{width}}{reached:>20}{waiting:>16}   {difference}")
    return [*lines, *verdict["conclusion"]]


def _choose_measure(rows: Sequence[Row]) -> str:
    """An accuracy that training never moves, as with a rare class, cannot tell methods apart."""
    stuck = len(rows) > 1 and len({row.get("val_accuracy") for row in rows} - {None}) == 1
    names = [name for name in MEASURES if not (stuck and name == "val_accuracy")]
    return next(name for name in names if has_measure(rows, name))


def _doubts_of_chance(facts: Iterable[Mapping[str, Any]], replications: int) -> list[str]:
    if replications == 1:
        return [
            "With one replication, it cannot tell a difference in quality from chance. "
            "Use replications=3 or more."
        ]
    apart = [fact for fact in facts if "pays" in fact and fact["quality"] in ("better", "worse")]
    if replications < 5 and any(abs(fact["difference"]) < 3 * fact["spread"] for fact in apart):
        return [
            f"With {replications} replications, chance often gives a difference in quality of "
            "this size. Use replications=5 or more to be surer."
        ]
    return []


class _Curves:
    """One method's measure and seconds, by epoch and then by replication."""

    def __init__(self, rows: Sequence[Row], method: str, measure: str, epochs: int) -> None:
        own = [row for row in rows if row["method"] == method]
        by_epoch = [[row for row in own if row["epoch"] == t + 1] for t in range(epochs)]
        self.values = [[row[measure] for row in epoch] for epoch in by_epoch]
        self.seconds = [[row["seconds"] for row in epoch] for epoch in by_epoch]
        self.finals = self.values[-1]
        self.whole = all(row[measure] is not None and math.isfinite(row[measure]) for row in own)
        self._sign = 1 if measure == "val_accuracy" else -1

    @property
    def is_flat(self) -> bool:
        means = [fmean(values) for values in self.values]
        return len(means) > 1 and max(means) - min(means) <= _LEAST_PROGRESS * abs(means[0])

    def beside(self, base: "_Curves") -> dict[str, Any]:
        keys = ("seconds", "seconds_to_target", "difference", "spread", "quality")
        facts: dict[str, Any] = dict.fromkeys(keys)
        if self.whole:
            facts["seconds"] = fmean(self.seconds[-1])
        if not (self.whole and base.whole):
            return facts
        target = fmean(base.finals)
        for values, seconds in zip(self.values, self.seconds, strict=True):
            if self._sign * (fmean(values) - target) >= 0:
                facts["seconds_to_target"] = fmean(seconds)
                break
        differences = [a - b for a, b in zip(self.finals, base.finals, strict=True)]
        facts["difference"] = difference = fmean(differences)
        if len(differences) > 1:
            facts["spread"] = spread = max(stdev(differences), stdev(base.finals))
            clear = "better" if self._sign * difference > 0 else "worse"
            facts["quality"] = "level" if abs(difference) <= spread else clear
        return facts

    def ends_sooner_than(self, base: "_Curves") -> bool:
        """By enough on average, and in every replication."""
        if not (self.whole and base.whole):
            return False
        ours, theirs = self.seconds[-1], base.seconds[-1]
        always = all(a < b for a, b in zip(ours, theirs, strict=True))
        return always and fmean(ours) < (1 - _LEAST_GAIN) * fmean(theirs)


def _waiting(clocks: Sequence[Clock]) -> dict[str, float | None]:
    seconds = sum(clock.seconds for clock in clocks)
    return {"waiting_share": sum(clock.waiting for clock in clocks) / seconds if seconds else None}


def _weigh(
    method: str,
    baseline: str,
    facts: Mapping[str, Mapping[str, Any]],
    sooner: bool,
    named: bool,
    saving: Saving,
) -> tuple[bool | None, str]:
    """Whether the method pays, or None if that is open, and a sentence that says why."""
    ours, theirs, name, other = facts[method], facts[baseline], label_of(method), label_of(baseline)
    if theirs["seconds"] is None:
        return None, f"{name} cannot be judged: {other}'s loss blew up. Try a lower rate."
    if ours["seconds"] is None:
        return False, f"{name} does not pay: its loss blew up. Try a lower rate."
    times = f"{ours['seconds']:.2f} s against {other}'s {theirs['seconds']:.2f} s"
    gain = f"it is {theirs['seconds'] / ours['seconds']:.1f} times as fast ({times})"
    no_saving = None if named else _why_no_saving(ours, theirs, other)
    # A gain that nothing explains is the machine's noise.
    gains = sooner and (saving == "anything" or (saving == "waiting" and not no_saving))
    if ours["quality"] == "worse":
        speed = gain if gains else f"it takes {times}"
        advice = "" if named else " Fixed batches freeze augmentation and can mislead BatchNorm."
        advice += ' Try the method "reordered".' if method == "fmgd" and not named else ""
        return False, f"{name} does not pay: {speed}, and is worse by more than the spread.{advice}"
    if saving == "nothing":
        found = {"level": "is within the spread", "better": "is better", None: "is open"}
        return None, (
            f"{name}'s quality {found[ours['quality']]}. On a dataset all methods load sample by "
            "sample; pass your DataLoader to see what keeping the batches saves."
        )
    if gains:
        if ours["quality"] is None:
            return None, f"{name} may pay: {gain}."
        quality = "is better" if ours["quality"] == "better" else "its quality is within the spread"
        return True, f"{name} pays: {gain}, and {quality}."
    reached = ours["seconds_to_target"]
    if ours["quality"] == "better" and reached < (1 - _LEAST_GAIN) * theirs["seconds_to_target"]:
        return True, f"{name} pays: it reaches {other}'s final quality sooner, and ends better."
    why = no_saving or "That is no steady gain."
    return False, f"{name} does not pay by the clock: it takes {times}. {why}"


def _why_no_saving(ours: Mapping[str, Any], theirs: Mapping[str, Any], other: str) -> str | None:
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
        f"It waits for data about as long as {other} or longer. Keeping batches has a cost, "
        "which only enough epochs, or loading that is slow enough, make up for."
    )


def _or(value: float | None, form: str, otherwise: str) -> str:
    return otherwise if value is None else form.format(value)
