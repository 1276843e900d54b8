"""One cache for each unit of a `CachePlan`. They are siblings behind the protocol in `cache.py`."""
