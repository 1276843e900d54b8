"""The three methods that the paper compares."""

from fmgd_torch.partition import Mode

MODES: dict[str, Mode] = {"fmgd": "fixed", "sfmgd": "shuffled", "smgd": "replacement"}
LABELS = {"fmgd": "FMGD", "sfmgd": "sFMGD", "smgd": "SMGD"}
