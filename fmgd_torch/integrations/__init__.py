"""All that knows of a training framework. None of them is imported here."""
