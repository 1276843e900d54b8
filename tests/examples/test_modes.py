"""The benchmark of the modes pairs its runs by seed, and repeats none."""

import warnings

from scipy import stats

from benchmarks import modes
from benchmarks.headline import records

with warnings.catch_warnings():
    # PyG calls the deprecated torch.jit.script when it is imported.
    warnings.filterwarnings("ignore", ".*torch.jit.script")
    from benchmarks.headline.rows import Tables


def test_it_trains_what_is_missing_and_gives_the_paired_interval(
    real_data, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(Tables, "epochs", 2)
    monkeypatch.setattr(Tables, "load", lambda self, _, load=Tables.load: load(self, 600))
    monkeypatch.setattr("torch.set_num_threads", lambda count: None)
    for seeds in ((0,), (0, 1, 2)):
        modes.main(real_data, ("tables",), seeds, tmp_path)
    runs = records.read(tmp_path / "runs.jsonl")
    assert len(runs) == 3 * len(modes.VARIANTS)

    fixed, stock = ([r["quality"] for r in runs if r["variant"] == v] for v in ("fixed", "stock"))
    low, high = stats.ttest_rel(fixed, stock).confidence_interval()
    assert f"({low:+.5f} to {high:+.5f})" in capsys.readouterr().out
