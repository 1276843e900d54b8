"""How much sooner real training ends: `python -m benchmarks.headline`."""
