"""Passive stores of batches and of samples, in memory or in a pack. The caches fill them."""
