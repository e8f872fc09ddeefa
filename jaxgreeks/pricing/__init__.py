"""Draws, the Monte Carlo pricer and its autodiff Greeks."""
