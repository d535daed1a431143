"""Benchmarks: `python -m bench` runs them all and rewrites the figures in the docs."""
