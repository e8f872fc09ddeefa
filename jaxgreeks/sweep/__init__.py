"""Grids of parameters over ensembles of random networks, resumable, here or on a Dask cluster."""

from jaxgreeks.sweep.config import Config, read_config
from jaxgreeks.sweep.runner import run

__all__ = ["Config", "read_config", "run"]
