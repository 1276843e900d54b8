"""Finding where a dataset's work turns random, and running the rest on cached samples."""
