"""Systemic risk measures and local approximations."""
