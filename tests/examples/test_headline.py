"""The headline benchmark's bookkeeping. Its timings are not tested."""

import csv
import warnings
from functools import partial

import pytest
import torch

from benchmarks.headline import records, timing
from benchmarks.headline.__main__ import run
from benchmarks.headline.report import report
from benchmarks.headline.turns import in_turns

with warnings.catch_warnings():
    # PyG calls the deprecated torch.jit.script when it is imported.
    warnings.filterwarnings("ignore", ".*torch.jit.script")
    from benchmarks.headline.rows import Tables


def test_the_report_pairs_runs_by_seed_and_takes_the_latest(tmp_path):
    row = {"row": "r", "title": "Work", "samples": 9, "epochs": 3, "threads": 1, "workers": 0}
    for variant, seed, seconds, quality in [
        ("fixed", 0, 99, 0.1),
        ("stock", 0, 20, 0.8),
        ("stock", 1, 48, 0.8),
        ("expert", 1, 10, 0.8),
        ("limit", 0, 9, 0.8),
        ("fixed", 1, 12, 0.9),
        ("fixed", 0, 10, 0.7),
    ]:
        result = {"variant": variant, "seed": seed, "seconds": seconds, "quality": quality}
        records.append(tmp_path / "runs.jsonl", {**row, **result, "measure": "accuracy"})

    assert (
        "| Work, 3 epochs | fixed | 0 | 2 | 11.0 | 3.09× (2.00×–4.00×) | 90% "
        "| accuracy 0.8000 (0.7000–0.9000) |"
    ) in report(tmp_path).splitlines()
    lines = list(csv.DictReader((tmp_path / "headline.csv").read_text().splitlines()))
    assert [line["variant"] for line in lines] == ["stock", "expert", "fixed", "limit"]
    assert float(lines[2]["speedup_high"]) == 4


@pytest.mark.parametrize("variant", Tables.variants)
def test_every_variant_trains_on_each_sample_once_an_epoch(variant, real_data, tmp_path):
    row = Tables(real_data, tmp_path)
    training, _ = row.load(600)
    loader = timing.loader_of(row, variant, training, 0, 0, tmp_path / "train.pack")
    for _ in range(2):
        seen = torch.cat([torch.cat(tuple(batch), 1) for batch in loader])
        assert sorted(seen.tolist()) == sorted(torch.cat(training.tensors, 1).tolist())


def test_a_stopped_benchmark_goes_on_with_the_missing_runs(real_data, tmp_path):
    settings = {"rows": ("tables",), "seeds": (0,), "quick": True, "out": tmp_path}
    run(real_data, **settings)
    before = records.read(tmp_path / "quick" / "runs.jsonl")
    run(real_data, **settings | {"seeds": (0, 1)})
    after = records.read(tmp_path / "quick" / "runs.jsonl")

    assert after[:6] == before
    assert sorted(each["variant"] for each in after) == sorted(2 * Tables.variants)
    assert len(records.read(tmp_path / "quick" / "probes.jsonl")) == 1
    quality = {each["variant"]: each["quality"] for each in after}
    assert quality["reused"] == quality["fixed"]


def test_contenders_take_turns_and_keep_their_own_clocks_and_generators(monkeypatch):
    now, order = [0.0], []
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def train(cost, contender):
        torch.manual_seed(0)
        loader, draws = contender.by_epoch([cost]), []
        for _ in range(3):
            for seconds in loader:
                now[0] += seconds
                order.append(seconds)
                draws.append(torch.rand(()).item())
        return draws

    (first, one), (second, ten) = in_turns({n: partial(train, n) for n in (1, 10)}).values()
    assert (order, one, ten, first) == ([10, 1, 1, 10, 10, 1], 3, 30, second)
