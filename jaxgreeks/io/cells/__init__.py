"""From a file to cells, and from a cell to a number, a date, a name or a unit.

A new file format goes into ``grid``.
"""
