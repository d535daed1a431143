"""Figures of fits and paths. Matplotlib is loaded only when one is drawn."""
