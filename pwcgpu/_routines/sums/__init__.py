"""Sums over all pairs."""
