"""Tables: CSV, Parquet and data frames, read as numbers and packed. Needs the `tables` extra."""
