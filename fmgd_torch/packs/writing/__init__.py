"""Making a pack, and deciding whether an earlier one is still fresh."""
