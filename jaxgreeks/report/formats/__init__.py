"""One module for each way to write a ``View``. None of them knows any particular result."""
