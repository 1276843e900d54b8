"""Deciding whether cached data is still what its source would give."""
