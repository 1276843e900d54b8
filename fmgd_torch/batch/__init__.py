"""Any batch: walking, flattening, copying, comparing, measuring and moving it."""
