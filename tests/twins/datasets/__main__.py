"""`python -m tests.twins.datasets FIRST STOP`: the datasets of those numbers."""

import gc
import logging
import sys
from collections import Counter
from contextlib import redirect_stderr
from io import StringIO

import torch
from tqdm import tqdm

from tests.twins.datasets.harness import judge
from tests.twins.datasets.scenarios import Scenario


def main(first, stop):
    numbers, scenarios, failures, unreached = range(first, stop), Counter(), Counter(), Counter()
    for number in tqdm(numbers, desc="Twin datasets", disable=None):
        scenario = Scenario.drawn(number)
        try:
            # A loader prints to stderr why it rebuilds a pack, which would clutter the report.
            with redirect_stderr(StringIO()):
                verdict = judge(scenario)
        except Exception as error:
            error.add_note(str(scenario))
            raise
        scenarios.update(name for name, found in vars(verdict).items() if found)
        failures.update(list(verdict.failures))
        unreached.update(difference.kind for difference in verdict.unreached)
        if verdict.failures:
            lines = (f"    {kind}: {detail}" for kind, detail in verdict.failures.items())
            tqdm.write("\n".join([str(scenario), *lines]))
    print(f"{scenarios['failures']} of {len(numbers)} datasets fail.")
    print_counts(failures)
    print(f"{scenarios['is_cached']} datasets end with a cache.")
    print(f"{scenarios['told']} datasets differ, and a warning told of it in time.")
    print(f"No check reached {unreached.total()} differences in {scenarios['unreached']} datasets.")
    print_counts(unreached)
    return scenarios["failures"]


def print_counts(counts):
    for kind, count in counts.most_common():
        print(f"{count:6}  {kind}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    # `gc.freeze()` makes the garbage collector skip all objects that exist now. Otherwise every
    # collection, here and in each forked worker, would spend time on all the imported modules.
    gc.freeze()
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
