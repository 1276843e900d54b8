"""The linear and GLM scripts must find what the paper found, on a few small data sets."""

import sys
from pathlib import Path

from tests.devices.steps.scripts import column, read_rows, run_script


def check(rows):
    """With decay, FMGD is hardly less accurate than the exact fit, and beats SMGD."""
    rows = [row for row in rows if float(row["power"]) == 0.6]
    (fmgd,), (smgd,) = (column(rows, "excess", method) for method in ("fmgd", "smgd"))
    assert fmgd < 0.25, f"FMGD's ln MSE is {fmgd} above the exact fit's."
    assert fmgd < smgd, f"FMGD's excess ln MSE is {fmgd}, and SMGD's only {smgd}."


def main(device, scratch):
    # The scripts generate their data on the CPU whatever `--device` is, so the limits in `check`
    # apply to the same data on every device.
    flags = f"--device {device} --replications 20 --epochs 30 --num-samples 1000"
    flags += " --num-features 20 --rates 0.1 --powers 0.6"
    linear, glm = Path(scratch, "linear"), Path(scratch, "glm")
    run_script("train_linear", flags, "--out", linear)
    check(read_rows(linear / "schedules/schedules.csv"))
    run_script("train_glm", flags, "--out", glm)
    for family in ("logistic", "poisson"):
        check([row for row in read_rows(glm / "glm.csv") if row["family"] == family])


if __name__ == "__main__":
    main(*sys.argv[1:])
