"""The paper's linear regression studies. Takes the options of `fmgd reproduce`.

python scripts/train_linear.py --config configs/linear_quick.toml --out runs/linear
"""

import sys

from fmgd_torch.cli import main

if __name__ == "__main__":
    main(["reproduce", "constant-rate", "schedules", "convergence", *sys.argv[1:]])
