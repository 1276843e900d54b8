"""Comparisons of FMGD, sFMGD and SMGD, and the paper's studies."""
