"""One module for each result: its fields, its finding and its tables, as a ``View``."""
