"""The speedup of real training: `python -m benchmarks.headline`."""
