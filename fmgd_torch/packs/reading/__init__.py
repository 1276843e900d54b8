"""From a pack's bytes up to its dataset and loader."""
