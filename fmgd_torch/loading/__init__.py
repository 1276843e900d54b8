"""A user's dataset or loader: from indices to batches, what is random in it, and its cache key."""
