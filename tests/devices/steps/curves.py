"""`compare` must draw the loss curves of FMGD and SMGD, and FMGD's must end lower."""

import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import PolynomialDecay, compare
from tests.devices.steps.scripts import checked_curves, column

METHODS, EPOCHS = ["fmgd", "smgd"], 10


def main(device, scratch):
    torch.manual_seed(0)
    x = torch.randn(1000, 20)
    data = TensorDataset(x, x.sum(1, keepdim=True) + torch.randn(1000, 1))
    result = compare(
        lambda: torch.nn.Linear(20, 1),
        DataLoader(data, 50, shuffle=True),
        torch.nn.MSELoss(),
        epochs=EPOCHS,
        lr=0.05,
        make_scheduler=lambda optimizer: PolynomialDecay(optimizer, power=0.6),
        methods=METHODS,
        device=device,
        out=(out := Path(scratch, "curves")),
        progress=False,
    )
    print(result)
    rows = checked_curves(out, device, METHODS, EPOCHS)
    fmgd, smgd = (column(rows, "train_loss", method)[-1] for method in METHODS)
    # The noise in the targets has a variance of 1, so no model can do much better.
    assert 0.8 < fmgd < smgd < 1.2, f"FMGD's loss ends at {fmgd}, and SMGD's at {smgd}."


if __name__ == "__main__":
    main(*sys.argv[1:])
