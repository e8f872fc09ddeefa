"""Grids of parameters over ensembles of random networks."""
