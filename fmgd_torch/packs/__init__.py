"""Batches collated once and stored ready to read."""
