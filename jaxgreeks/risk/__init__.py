"""Systemic risk measures, local approximations and stress tests."""
