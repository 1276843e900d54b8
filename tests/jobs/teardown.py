"""`compare` makes the process group itself here, so it must also end it."""

from pathlib import Path

from torch import nn

from fmgd_torch import compare
from tests.jobs.problem import BATCH_SIZE, dataset, new_model


def gloo_threads():
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    return [name for name in names if "gloo" in name]


def model_in_a_group():
    assert gloo_threads(), "gloo's threads go by another name"
    return new_model()


if __name__ == "__main__":
    options = {"epochs": 1, "lr": 0.05, "batch_size": BATCH_SIZE, "device": "cpu"}
    compare(model_in_a_group, dataset(), nn.MSELoss(), **options)
    assert not gloo_threads(), gloo_threads()
    print("no thread left")
