"""The verdict, from made-up curves and clocks."""

import json
import math

import pytest

from fmgd_torch.comparing.records import Clock
from fmgd_torch.comparing.verdict import describe, judge

BASELINE = [[0.9, 0.6, 0.50], [0.9, 0.6, 0.52], [0.9, 0.6, 0.54]]


def verdict_of(
    curves,
    epoch_seconds=1.0,
    waiting=(0.1, 0.55),
    baseline=BASELINE,
    measure=None,
    saving="waiting",
):
    """sFMGD takes two seconds an epoch. `waiting` is FMGD's share, then sFMGD's."""
    rows, clocks = [], {}
    runs = [("fmgd", curves, epoch_seconds), ("sfmgd", baseline[: len(curves)], 2.0)]
    for (method, replications, seconds), share in zip(runs, waiting, strict=True):
        clocks[method] = [Clock(3 * seconds, 3 * seconds * share) for _ in replications]
        for replication, curve in enumerate(replications):
            for epoch, value in enumerate(curve, 1):
                row = {"method": method, "replication": replication, "epoch": epoch}
                values = {"train_loss": value, measure or "train_loss": value}
                rows.append({**row, "seconds": epoch * seconds, **values})
    settings = {"methods": ["fmgd", "sfmgd"], "epochs": 3, "replications": len(curves)}
    verdict = judge(rows, clocks, settings, [], saving)
    json.dumps(verdict, allow_nan=False)
    return verdict["methods"]["fmgd"], "\n".join(describe(verdict))


def test_sooner_at_the_same_quality_pays():
    facts, text = verdict_of([[0.9, 0.51, 0.52], [0.9, 0.51, 0.53], [0.9, 0.51, 0.54]])
    assert facts == pytest.approx(
        {
            "seconds": 3,
            "seconds_to_target": 2,
            "difference": 0.01,
            "spread": 0.02,
            "quality": "level",
            "waiting_share": 0.1,
            "pays": True,
        }
    )
    assert "FMGD pays: it is 2.0 times as fast" in text


def test_sooner_but_worse_does_not_pay():
    facts, text = verdict_of([[0.9, 0.8, 0.7]] * 3)
    assert (facts["seconds_to_target"], facts["quality"], facts["pays"]) == (None, "worse", False)
    assert "never" in text
    assert "reordered" in text


def test_higher_accuracy_is_better():
    rising = [[1 - value for value in curve] for curve in BASELINE]
    facts, _ = verdict_of([[0.3, 0.6, 0.7]] * 3, baseline=rising, measure="val_accuracy")
    assert (facts["seconds_to_target"], facts["quality"]) == (2, "better")


@pytest.mark.parametrize(
    ("epoch_seconds", "waiting", "reason"),
    [
        (1.98, (0.01, 0.02), "waits for data only 2%"),
        (1.5, (0.01, 0.02), "waits for data only 2%"),  # The machine was faster for a while.
        (1.5, (0.5, 0.5), "waits for data about as long"),
        (2.0, (0.1, 0.5), "no steady gain"),
    ],
)
def test_it_says_why_fixing_does_not_pay(epoch_seconds, waiting, reason):
    facts, text = verdict_of(BASELINE, epoch_seconds, waiting)
    assert facts["pays"] is False
    assert reason in text


def test_one_replication_cannot_tell():
    facts, text = verdict_of([[0.9, 0.8, 0.7]])
    assert (facts["spread"], facts["quality"], facts["pays"]) == (None, None, None)
    assert "cannot tell" in text


def test_a_run_that_diverged_is_not_averaged_away():
    broken = [*BASELINE[:2], [0.9, math.nan]]
    facts, _ = verdict_of(broken)
    assert (facts["difference"], facts["pays"]) == (None, False)
    facts, text = verdict_of(BASELINE, baseline=broken)
    assert facts["pays"] is None
    assert "cannot be judged" in text
    assert verdict_of(broken, baseline=broken)[0]["pays"] is None  # The rate is at fault.


def test_workers_may_cost_time_without_any_waiting():
    facts, text = verdict_of(BASELINE, 1.5, (0.01, 0.02), saving="anything")
    assert facts["pays"] is True
    assert "1.3 times as fast" in text


def test_a_dataset_is_judged_by_quality_alone():
    facts, text = verdict_of(BASELINE, saving="nothing")
    assert facts["pays"] is None
    assert "within the spread. On a dataset" in text
    assert verdict_of([[0.9, 0.8, 0.7]] * 3, saving="nothing")[0]["pays"] is False


def test_a_small_difference_over_few_replications_may_be_chance():
    assert "chance" in verdict_of([[0.9, 0.6, 0.55]] * 3)[1]
    assert "chance" not in verdict_of([[0.9, 0.8, 0.7]] * 3)[1]
    assert "chance" not in verdict_of(BASELINE)[1]


def test_a_model_that_does_not_learn_is_pointed_out():
    flat = [[0.7, 0.7, 0.6999]] * 3
    assert "does not learn" in verdict_of(flat, baseline=flat)[1]
    assert "does not learn" not in verdict_of(BASELINE)[1]
