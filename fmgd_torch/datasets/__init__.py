"""Photos and tables as data to pack."""
