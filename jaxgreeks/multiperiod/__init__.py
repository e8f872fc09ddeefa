"""Clearing at several dates: ``steps`` moves the assets, ``books`` clears, ``estimator`` averages.

All amounts are in today's money. ``pricing/term_structure.py`` is the public side.
"""
