"""One module for each command. Each has a function ``command``: parse, call, print."""
