"""A verdict in words: one sentence on quality for each pair of methods, and one on time."""

from collections.abc import Mapping, Sequence
from typing import Any

from fmgd_torch.comparing.measures import show_gap, title_of
from fmgd_torch.comparing.methods import label_of, listed
from fmgd_torch.comparing.series import Facts, Series

Verdict = Mapping[str, Any]


def tell_quality(verdict: Verdict, series: Mapping[str, Series]) -> list[str]:
    baseline, idle = verdict["baseline"], verdict["learnt_nothing"]
    cause = "no better on its data than the untrained model, or than guessing"
    if len(idle) == len(series):
        return [f"Nothing was learnt, so no method is ranked: the model ends {cause}."]
    pairs = [(name, baseline, facts) for name, facts in verdict["methods"].items()]
    if verdict["against_smgd"] and baseline != "smgd":
        pairs.append(("fmgd", "smgd", verdict["against_smgd"]))
    lines = [_tell_pair(verdict, series, *pair) for pair in pairs if pair[0] != pair[1]]
    if idle:
        names = listed([label_of(name, verdict["names"]) for name in idle])
        lines.append(f"Nothing was learnt with {names}: the model ends {cause}.")
    return lines


def tell_time(verdict: Verdict, series: Mapping[str, Series], methods: Sequence[str]) -> list[str]:
    """Describe how fast these methods are relative to the baseline.

    A method is left out if it or the baseline did not end with finite values.
    """
    baseline, facts, parts = verdict["baseline"], verdict["methods"], []
    for name in methods:
        if series[name].is_whole and series[baseline].is_whole and facts[name]["seconds"]:
            ours, theirs = facts[name]["seconds"], facts[baseline]["seconds"]
            speedups = series[name].speedups_over(series[baseline])
            digits = ".1f" if min(speedups) >= 1.5 else ".2f"
            spread = f"range {min(speedups):{digits}} to {max(speedups):{digits}}"
            parts.append(
                f"{label_of(name, verdict['names'])} is {theirs / ours:{digits}} times as fast "
                f"as {label_of(baseline, verdict['names'])} "
                f"({spread if len(speedups) > 1 else 'one replication, so no range'}; "
                f"{ours:.2f} s against {theirs:.2f} s)"
            )
    return [f"For the same epochs, {', and '.join(parts)}."] if parts else []


def _tell_pair(
    verdict: Verdict, series: Mapping[str, Series], ours: str, theirs: str, facts: Facts
) -> str:
    name, other = (label_of(method, verdict["names"]) for method in (ours, theirs))
    measure, quality = verdict["measure"], facts["quality"]
    for method, label in ((ours, name), (theirs, other)):
        if not series[method].is_whole:
            cause = "loss blew up" if series[method].has_diverged else f"{measure} is not finite"
            return f"{name} cannot be judged against {other}: {label}'s {cause}."
    if {ours, theirs} <= set(verdict["learnt_nothing"]):
        return f"{name} is not ranked against {other}, as neither learnt anything."
    unit = " points" if measure == "val_accuracy" else ""
    gap = f"its {title_of(measure)} differs by {show_gap(facts['difference'], measure)}{unit}"
    if facts["interval"] is None:
        is_alone = len(series[ours].finals) == 1
        evidence = "one replication" if is_alone else "replications that are all the same run"
        return f"{name} against {other}: cannot tell from {evidence}, where {gap}."
    low, high = (show_gap(end, measure) for end in facts["interval"])
    gap += f" (95% interval {low} to {high})"
    margin = f"the margin of {show_gap(verdict['margin'], measure).replace('+', '±', 1)}{unit}"
    if quality == "level":
        return f"{name} is level with {other}: {gap}, within {margin}."
    if quality:
        return f"{name} is {quality} than {other}: {gap}, beyond {margin}."
    return (
        f"{name} against {other}: cannot tell, as {gap}, partly beyond {margin}. "
        "More replications would narrow the interval."
    )
