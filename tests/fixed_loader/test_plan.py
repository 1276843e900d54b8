"""`choose_plan` gives the table that docs/fixed-loader.md prints."""

import re
from pathlib import Path

import pytest

from fmgd_torch import CacheWarning, StaleWarning
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.plan import SourceFacts, choose_plan, plan_warnings
from fmgd_torch.transforms.cut import Cut

PAGE = Path(__file__).parents[2] / "docs" / "fixed-loader.md"


def dataset(varies="nothing", **facts):
    cut = Cut(varies, f"{varies} is random", has_samples=varies != "dataset")
    return SourceFacts("dataset", cut=cut, **facts)


def options(**changes):
    names = LoaderOptions.__dataclass_fields__
    return LoaderOptions(**dict.fromkeys(names) | {"mode": "fixed", "seed": 0} | changes)


# Each key is the first words of a row in the table of docs/fixed-loader.md. Its value lists the
# arguments of `choose_plan`, as (facts, options), for which that row must hold.
ROWS = {
    "Only the shuffle": [
        (dataset(), options()),
        (dataset(in_memory=True), options(mode="reordered")),
        (SourceFacts("sequence"), options()),
        (SourceFacts("stream"), options()),
    ],
    "`collate_fn`": [(dataset("collate_fn"), options())],
    "A step of": [(dataset("transform"), options()), (dataset("transform"), options(path="p"))],
    "Which samples": [(dataset(redraws=True), options()), (dataset(), options(mode="shuffled"))],
    "`__getitem__` itself": [
        (dataset("dataset"), options()),
        (SourceFacts("stream", varies=True), options()),
    ],
    "Any random step, if you give [`cache_method=`]": [
        (dataset("dataset"), options(cache_method="load")),
        (dataset(), options(cache_method="load", mode="shuffled")),
    ],
    "[The data itself]": [
        (dataset(keeps_changing="x"), options()),
        (dataset("transform", keeps_changing="x"), options(path="p")),
        (SourceFacts("sequence", keeps_changing="x"), options()),
        (SourceFacts("stream", keeps_changing="x"), options()),
    ],
    "Any random step, if you give [`views=`]": [
        (dataset("dataset"), options(views=2)),
        (dataset("transform", redraws=True), options(views=1)),
        (SourceFacts("stream", varies=True), options(views=2)),
    ],
}
WORDS = {
    "batches": "Whole batches",
    "stream": "Whole batches",
    "samples": "Samples",
    "method": "The results of that method",
    "nothing": "Nothing",
}


def printed_rows():
    table = re.search(r"^\| What varies.*?\n\n", PAGE.read_text("utf-8"), re.S | re.M)[0]
    return [line.strip("| ").split(" | ")[:2] for line in table.strip().splitlines()[2:]]


@pytest.mark.parametrize(("varies", "cached"), printed_rows())
def test_a_row_of_the_table(varies, cached):
    (cases,) = (cases for start, cases in ROWS.items() if varies.startswith(start))
    for facts, given in cases:
        assert cached.startswith(WORDS[choose_plan(facts, given).unit])
        categories = [category for *_, category in plan_warnings(facts, given)]
        assert categories == [CacheWarning] * ("warning" in cached)


def test_the_table_has_every_row():
    assert len(printed_rows()) == len(ROWS)


@pytest.mark.parametrize(
    ("facts", "given", "views"),
    [
        (dataset("transform"), options(views=3), 3),
        (dataset(), options(views=3), 1),
        (dataset(), options(views=3, preparation=abs), 3),
        (SourceFacts("stream"), options(views=3), 3),
        (SourceFacts("stream", can_restart=False), options(views=3), 1),
    ],
)
def test_views_are_kept_only_where_they_can_differ(facts, given, views):
    assert choose_plan(facts, given).views == views


@pytest.mark.parametrize(
    ("facts", "given", "unit", "is_split"),
    [
        (dataset(in_memory=True), options(mode="shuffled"), "nothing", False),
        (dataset(in_memory=True), options(mode="shuffled", path="p"), "nothing", False),
        (dataset("transform"), options(max_memory=0), "nothing", True),
        (dataset("transform"), options(max_memory=0, path="p"), "samples", True),
    ],
)
def test_samples_are_cached_only_where_that_can_save_work(facts, given, unit, is_split):
    plan = choose_plan(facts, given)
    assert (plan.unit, plan.cut is not None, plan.is_fresh) == (unit, is_split, True)


def test_prepare_on_a_random_source_is_cached_with_a_warning():
    facts, given = dataset("transform"), options(preparation=abs)
    assert choose_plan(facts, given).unit == "batches"
    assert [category for *_, category in plan_warnings(facts, given)] == [StaleWarning]
