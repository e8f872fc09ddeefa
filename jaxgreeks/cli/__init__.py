"""The ``jaxgreeks`` command. It imports JAX only when a command runs, so help is instant."""

from jaxgreeks.cli.app import main

__all__ = ["main"]
