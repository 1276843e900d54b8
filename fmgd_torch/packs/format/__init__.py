"""What a pack is on disk: its manifest, its shards, and the structure of a batch."""
