"""The paper's three linear regression studies: constant-rate, schedules and convergence.

Example: python scripts/train_linear.py --config linear_quick --schedule stagewise

--schedule is the decay of the convergence study.
"""

from fmgd_torch.cli.scripts import run_script

if __name__ == "__main__":
    studies = "constant-rate", "schedules", "convergence"
    schedule_flags = "schedule", "power", "decay_rate", "decay_epochs", "stage_epochs"
    run_script("linear", __doc__, studies, own_flags=["constant_lr", *schedule_flags])
