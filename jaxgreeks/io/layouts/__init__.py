"""From a grid of cells to a table, a matrix or dated values.

A new layout of dated values goes into ``tidy``. What the figures mean is left to the package above.
"""
