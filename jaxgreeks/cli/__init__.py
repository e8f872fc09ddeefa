"""The ``jaxgreeks`` command. Its modules import JAX only when a command runs, so help is instant."""

from jaxgreeks.cli.app import main

__all__ = ["main"]
