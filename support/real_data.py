"""Where the real data sets lie, which are not part of the repository."""

import os
from pathlib import Path


def real_data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    return Path(os.environ.get("FMGD_TEST_DATA", default)).resolve()
