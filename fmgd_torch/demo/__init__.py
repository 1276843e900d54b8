"""The demonstrations behind `make demo` and `fmgd compare`."""
