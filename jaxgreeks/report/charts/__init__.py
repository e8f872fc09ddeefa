"""Matplotlib functions. A view or the page shows one as a ``Chart``."""
