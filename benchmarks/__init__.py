"""Benchmarks. Each module has a ``run`` that yields a label and a figure for each measurement."""
