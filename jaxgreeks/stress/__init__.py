"""Stress tests: shocks and the valuation models that spread them."""
