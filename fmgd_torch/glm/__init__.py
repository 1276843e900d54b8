"""Generalised linear models: families, the theory of FMGD, and fitting."""
