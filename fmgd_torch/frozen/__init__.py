"""`cache_frozen`: running the frozen part of a model once for each input."""
