"""The verdict, from made-up curves and clocks."""

import json
import math

import numpy as np
import pytest

from fmgd_torch import Comparison
from fmgd_torch.comparing.clock import Clock
from fmgd_torch.comparing.evaluation import Labels
from fmgd_torch.comparing.intervals import paired_interval, quality_of
from fmgd_torch.comparing.measures import Criterion
from fmgd_torch.comparing.named_loaders import NamedLoaders
from fmgd_torch.comparing.verdict import judge

BASELINE = [[0.9, 0.6, 0.50], [0.9, 0.6, 0.52], [0.9, 0.6, 0.54]]
WORSE = [[0.9, 0.8, 0.70], [0.9, 0.8, 0.72], [0.9, 0.8, 0.75]]


def judged(curves, epoch_seconds=1.0, waiting=(0.1, 0.55), baseline=BASELINE, **changes):
    """sFMGD takes two seconds an epoch. `waiting` is FMGD's share, then sFMGD's."""
    rows, clocks, measure = [], {}, changes.pop("measure", "train_loss")
    runs = [("fmgd", curves, epoch_seconds, waiting[0]), ("sfmgd", baseline, 2.0, waiting[1])]
    runs += [(name, more, 2.0, waiting[1]) for name, more in changes.pop("others", {}).items()]
    for method, replications, seconds, share in runs:
        clocks[method] = [Clock(3 * seconds, 3 * seconds * share) for _ in curves]
        for replication, curve in enumerate(replications[: len(curves)]):
            for epoch, value in enumerate(curve, 1):
                row = {"method": method, "replication": replication, "epoch": epoch}
                rows.append(
                    {**row, "seconds": epoch * seconds, "train_loss": value, measure: value}
                )
    settings = {"methods": list(clocks), "epochs": len(baseline[0]), "replications": len(curves)}
    settings["validation"] = measure != "train_loss"
    loaders = NamedLoaders({}, {}, None, None, None, {}, **changes.pop("loaders", {}))
    criterion = Criterion(*(changes.pop(name, None) for name in Criterion._fields))
    verdict = judge(rows, clocks, settings, loaders, criterion, **changes)
    return Comparison(rows, settings, {}, verdict)


def verdict_of(*arguments, **changes):
    result = judged(*arguments, **changes)
    json.dumps(result.verdict, allow_nan=False)
    return result.verdict["methods"]["fmgd"], str(result)


def ending_at(*finals):
    return [[0.9, 0.51, final] for final in finals]


@pytest.mark.parametrize("count", [2, 3, 5, 20, 400])
def test_the_interval_is_students_for_pairs(count):
    stats = pytest.importorskip("scipy.stats")
    ours, theirs = np.random.default_rng(count).normal(size=(2, count))
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    assert paired_interval((ours - theirs).tolist()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("interval", "quality"),
    [
        ([-1, 1], "level"),
        ([0.2, 0.9], "level"),
        ([1.1, 9], "better"),
        ([-9, -1.1], "worse"),
        ([0.5, 9], None),
        ([-9, 9], None),
    ],
)
def test_an_interval_against_a_margin_of_one(interval, quality):
    assert quality_of(interval, 1, higher_is_better=True) == quality
    assert quality_of([-end for end in reversed(interval)], 1, higher_is_better=False) == quality


@pytest.mark.parametrize("replications", [2, 3, 10])
@pytest.mark.parametrize("noise", ["normal", "skewed", "few labels"])
def test_equal_methods_are_called_different_at_most_one_time_in_twenty(noise, replications):
    """The noise dwarfs the default margin, or the margin would hide a wrong interval."""
    random, trials = np.random.default_rng(replications), 1000
    size, options = (trials, 2, replications, 1), {}
    # "few labels" means a validation set of only 20 samples. Accuracy then moves in steps of 0.05,
    # so the difference between the two methods is often exactly the same in every replication.
    if noise == "few labels":
        results = 1 - random.binomial(20, 0.03, size) / 20
        options = {"measure": "val_accuracy", "monitor": "val_accuracy"}
        options |= {"greater_is_better": True, "labels": Labels(20, 2, 0.5)}
    else:
        own = random.normal(size=size) if noise == "normal" else random.lognormal(size=size)
        results = 1 + 0.1 * own + 0.1 * random.normal(size=(trials, 1, replications, 1))
    verdicts = (judged(a, baseline=b, **options).verdict for a, b in results.tolist())
    called = sum(each["methods"]["fmgd"]["quality"] in ("better", "worse") for each in verdicts)
    assert called <= trials / 20


def test_a_real_difference_is_found_under_the_noise_that_a_pair_shares():
    random = np.random.default_rng(0)
    results = 1 + 0.01 * random.normal(size=(100, 2, 5, 1)) + random.uniform(size=(100, 1, 5, 1))
    results[:, 0] += 0.06
    verdicts = (judged(a, baseline=b).verdict for a, b in results.tolist())
    assert sum(each["methods"]["fmgd"]["quality"] == "worse" for each in verdicts) >= 95


def test_sooner_at_the_same_quality_pays():
    facts, text = verdict_of(ending_at(0.500, 0.521, 0.542))
    assert facts.pop("interval") == pytest.approx([0.001 - 0.002484, 0.001 + 0.002484], abs=1e-6)
    assert facts == pytest.approx(
        {
            "seconds": 3,
            "seconds_to_target": 2,
            "difference": 0.001,
            "spread": 0.02,
            "quality": "level",
            "waiting_share": 0.1,
            "pays": True,
        }
    )
    assert "within the margin of ±0.0052" in text
    assert text.endswith(
        "For the same epochs, FMGD is 2.0 times as fast as sFMGD (range 2.0 to 2.0; 3.00 s "
        "against 6.00 s)."
    )


def test_the_user_sets_the_margin():
    qualities = [verdict_of(WORSE, margin=margin)[0]["quality"] for margin in (0.1, 0.2, 0.3)]
    assert qualities == ["worse", None, "level"]


def test_a_wide_interval_does_not_pay_unless_all_of_it_is_good_enough():
    facts, text = verdict_of(ending_at(0.40, 0.54, 0.69))
    assert (facts["quality"], facts["pays"]) == (None, None)
    assert "FMGD against sFMGD: cannot tell" in text
    assert "More replications would narrow the interval" in text
    facts, _ = verdict_of(ending_at(0.48, 0.49, 0.50))
    assert (facts["quality"], facts["pays"]) == (None, True)


def test_sooner_but_worse_does_not_pay():
    facts, text = verdict_of(WORSE)
    assert (facts["seconds_to_target"], facts["quality"], facts["pays"]) == (None, "worse", False)
    assert "not reached" in text


def test_each_pair_has_one_sentence_and_time_has_one():
    result = judged(BASELINE, others={"smgd": WORSE})
    assert result.verdict["against_smgd"]["quality"] == "better"
    starts = ["FMGD is level with sFMGD", "SMGD is worse than sFMGD", "FMGD is better than SMGD"]
    for line, start in zip(result.verdict["conclusion"], [*starts, "For the same"], strict=True):
        assert line.startswith(start)
        assert ". " not in line
    assert "pay" not in str(result)
    diverged = judged(BASELINE, others={"smgd": [[math.nan]] * 3})
    assert "FMGD cannot be judged against SMGD: SMGD's loss blew up" in str(diverged)


@pytest.mark.parametrize(("greater_is_better", "quality"), [(True, "better"), (False, "worse")])
def test_a_metric_is_judged_in_the_direction_given(greater_is_better, quality):
    options = {"measure": "val_x", "monitor": "val_x", "greater_is_better": greater_is_better}
    facts, text = verdict_of(WORSE, **options)
    assert facts["quality"] == quality
    assert "its validation x differs by +0.20" in text


def test_higher_accuracy_is_better():
    rising = [[1 - value for value in curve] for curve in BASELINE]
    facts, _ = verdict_of([[0.3, 0.6, 0.7]] * 3, baseline=rising, measure="val_accuracy")
    assert (facts["seconds_to_target"], facts["quality"]) == (2, "better")


@pytest.mark.parametrize(
    ("epoch_seconds", "waiting", "ratio"),
    [
        (1.98, (0.01, 0.02), "1.01"),
        # FMGD takes 1.5 seconds an epoch against sFMGD's 2, but neither spends much of its time
        # waiting for batches. So faster loading cannot explain the gain, which counts as noise.
        (1.5, (0.01, 0.02), "1.33"),
        (1.5, (0.5, 0.5), "1.33"),
        (2.5, (0.1, 0.5), "0.80"),
    ],
)
def test_a_gain_that_less_waiting_does_not_explain_does_not_pay(epoch_seconds, waiting, ratio):
    facts, text = verdict_of(BASELINE, epoch_seconds, waiting)
    assert facts["pays"] is False
    assert f"FMGD is {ratio} times as fast" in text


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
    # If both methods diverge, the learning rate is at fault and there is no verdict.
    assert verdict_of(broken, baseline=broken)[0]["pays"] is None


def test_workers_may_cost_time_without_any_waiting():
    facts, text = verdict_of(BASELINE, 1.5, (0.01, 0.02), loaders={"equal_steps": False})
    assert facts["pays"] is True
    assert "1.33 times as fast" in text


def test_methods_that_load_alike_are_judged_by_quality_alone():
    untimed = {"untimed": "Try this."}
    facts, text = verdict_of(BASELINE, loaders=untimed)
    assert facts["pays"] is None
    assert text.endswith("only quality is judged. Try this.")
    assert not any(word in text for word in ("pay", "fast", "waits"))
    assert verdict_of(WORSE, loaders=untimed)[0]["pays"] is False


def test_methods_that_end_no_better_than_the_untrained_model_are_not_ranked():
    def untrained(loss):
        return {"untrained": [{"train_loss": loss}] * 3}

    facts, text = verdict_of(WORSE, **untrained(0.5))
    assert (facts["quality"], facts["pays"]) == (None, None)
    assert "Nothing was learnt, so no method is ranked" in text
    assert not any(word in text for word in ("worse", "level", "replications"))
    facts, text = verdict_of(WORSE, **untrained(0.7))
    assert facts["quality"] == "worse"
    assert "Nothing was learnt with FMGD:" in text
    assert "Nothing was learnt" not in verdict_of(WORSE, **untrained(1.0))[1]


def test_replications_that_are_all_one_run_give_no_interval():
    facts, text = verdict_of([WORSE[0]] * 3, baseline=[BASELINE[0]] * 3)
    assert (facts["interval"], facts["quality"]) == (None, None)
    assert "all the same run" in text
