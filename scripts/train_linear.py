"""The paper's three linear regression studies: constant-rate, schedules and convergence.

Example: python scripts/train_linear.py --config linear_quick
"""

from fmgd_torch.cli.scripts import run_script

if __name__ == "__main__":
    studies = "constant-rate", "schedules", "convergence"
    run_script("linear", __doc__, studies, own_flags=["constant_lr", "power"])
