"""Compare FMGD, sFMGD and SMGD on photos. The same as `fmgd catdog`, and fit for torchrun."""

import sys

from fmgd_torch.cli import main

if __name__ == "__main__":
    main(["catdog", *sys.argv[1:]])
