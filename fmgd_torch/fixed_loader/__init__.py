"""`FixedLoader`: reading a source once, and keeping its batches in memory or in a pack."""
