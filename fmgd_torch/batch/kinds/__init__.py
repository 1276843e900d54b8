"""The containers that a batch may be made of, one module for each family."""
