"""Noticing that the code behind a saved run was edited, by what it computes before training.

A run's settings know a function only by its name, and a model by its layers. So each checkpoint
also holds a probe: the first replication's untrained measures, and the norm of its first gradient.
The gradient shows what the losses hide, such as dropout, or any layer before a head of zeros.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fmgd_torch.comparing.checkpoints import OtherRunError, saved_run
from fmgd_torch.comparing.history import History, RunKey
from fmgd_torch.comparing.measures import title_of

# A probe is a dict with two keys: "values" maps the names of measures to numbers, and "hardware"
# describes the machine that computed them.
Probe = dict[str, Any]
GRADIENT = "gradient_norm"
_LOSSES = ("train_loss", "val_loss")
# Losses are compared with the tight relative tolerance on a CPU in full precision, and with the
# loose one elsewhere, where rounding errors are larger.
_TIGHT, _LOOSE = 1e-5, 1e-2
# Gradients and metrics need a wider tolerance than losses, because a rounding error can flip a ReLU
# or the order of two scores.
_SENSITIVE = 1e-3


def saved_probe(out: Path, histories: Mapping[RunKey, History]) -> Probe | None:
    """Return the saved probe. Release 0.3.0 saved none, so its untrained losses serve as one."""
    for history in histories.values():
        if history.probe:
            return history.probe
    for (_, replication), history in histories.items():
        if replication == 0 and history.untrained:
            losses = {name: x for name, x in history.untrained.items() if name in _LOSSES}
            hardware = (saved_run(out) or {}).get("hardware", {})
            return {"values": losses, "hardware": hardware, "is_legacy": True}
    return None


def refuse_edits(
    out: Path,
    saved: Probe,
    probe: Probe,
    probe_again: Callable[[int], Probe],
    settings: Mapping[str, Any],
) -> None:
    """Refuse to continue a run whose numbers this call does not reproduce.

    Args:
        probe_again: Computes a new probe under a given seed. A value that differs even between
            two probes of the current code is no evidence of an edit, and is ignored.
    """
    changed = _differences(saved, probe)
    if saved.get("is_legacy") and len(changed) < len(saved["values"]):
        # For a run saved by release 0.3.0, `train_loss` may have been measured on other batches
        # than it is now, and so can differ although nothing was edited. Such a run therefore counts
        # as edited only if all of its saved losses differ.
        return
    changed = [name for name in changed if not _is_of_random_data(name, settings)]
    if not changed:
        return
    # The same seed gives different random numbers on other hardware or with another number of
    # workers, so a value that depends on them can change although nothing was edited. If the
    # hardware or the workers differ, the second probe therefore uses seed 1 instead of 0. Such
    # values then land in `unsteady`, and are ignored.
    unsteady = _differences(probe_again(int(saved["hardware"] != probe["hardware"])), probe)
    for name in changed:
        if name not in unsteady:
            what = "first gradient's norm" if name == GRADIENT else title_of(name)
            raise OtherRunError(
                f"{out} holds a run whose untrained model's {what} was "
                f"{saved['values'][name]:.7g}, and now it is {probe['values'][name]:.7g}. So the "
                "model, the loss, the data or another function has been edited. Undo that to "
                "continue the run, or choose another folder."
            )


def _differences(one: Probe, other: Probe) -> list[str]:
    hardware = one["hardware"], other["hardware"]
    is_precise = all(each.get("device") == "cpu" and not each.get("autocast") for each in hardware)
    tolerances = dict.fromkeys(_LOSSES, _TIGHT if is_precise else _LOOSE)
    if hardware[0] == hardware[1]:
        others = one["values"].keys() - {*_LOSSES, "val_accuracy"}
        tolerances |= dict.fromkeys(sorted(others), _SENSITIVE if is_precise else 5 * _LOOSE)
    old, new = one["values"], other["values"]
    return [
        name
        for name, tolerance in tolerances.items()
        if name in old and name in new and not math.isclose(old[name], new[name], rel_tol=tolerance)
    ]


def _is_of_random_data(name: str, settings: Mapping[str, Any]) -> bool:
    """Whether the value `name` comes from data that differ at each reading, even if seeded."""
    fingerprint = settings["validation" if name.startswith("val_") else "data"]
    return fingerprint.endswith("random")
