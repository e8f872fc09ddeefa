"""Hedging and intervention by gradients."""
