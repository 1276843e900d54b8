"""`python -m tests.twins FIRST STOP FOLDER`, or under torchrun: the scenarios of those numbers."""

import gc
import logging
import os
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import torch.distributed as dist
from tqdm import trange

from fmgd_torch.utils.ranks import current_ranks
from tests.twins.harness import differences
from tests.twins.scenarios import Scenario


def main(first, stop, folder):
    logging.disable(logging.WARNING)
    is_first, failures = current_ranks()[0] == 0, 0
    for number in trange(int(first), int(stop), desc="Twins", disable=None if is_first else True):
        scenario = Scenario.drawn(number)
        Path(folder).mkdir(parents=True, exist_ok=True)
        # The scenario is written down first, so that it can be identified if it hangs or crashes.
        Path(folder, "running.txt").write_text(str(scenario))
        try:
            with redirect_stdout(StringIO()):
                found = differences(scenario, Path(folder, f"{current_ranks()[1]}-{number}"))
        except Exception as error:
            error.add_note(str(scenario))
            raise
        failures += bool(found)
        if found and is_first:
            print(f"{scenario}\n    {'; '.join(found)}", file=sys.stderr)
    if is_first:
        print(f"{failures} of {int(stop) - int(first)} scenarios differ.")
    return failures


if __name__ == "__main__":
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        dist.init_process_group("gloo")
    failed = main(*sys.argv[1:])
    if dist.is_initialized():
        # The frameworks' DDP models refer to the process group until they are garbage collected.
        gc.collect()
        dist.destroy_process_group()
    sys.exit(bool(failed))
