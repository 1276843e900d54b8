"""A quick selection. `make twins` runs many more."""

import dataclasses

import pytest

from tests.jobs import torchrun
from tests.twins.harness import differences
from tests.twins.scenarios import Scenario


@pytest.mark.parametrize(("processes", "count"), [(1, 16), (2, 8)])
def test_scripts_do_what_they_did(tmp_path, processes, count):
    assert f"0 of {count} " in torchrun(processes, "-m", "tests.twins", 0, count, tmp_path).stdout


@pytest.mark.parametrize(
    ("dataset", "sampler", "fault"),
    [
        ("transform", "shuffle", "random draws are repeated"),
        ("plain", "weighted", "the same samples in every epoch"),
    ],
)
def test_the_harness_notices_what_is_frozen(tmp_path, dataset, sampler, fault):
    scenario = dataclasses.replace(
        Scenario.drawn(0),
        framework="plain",
        dataset=dataset,
        sampler=sampler,
        options={"mode": "fixed", "views": 1},
    )
    assert fault in differences(scenario, tmp_path)
