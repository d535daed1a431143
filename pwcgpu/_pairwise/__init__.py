"""Sums over pairs of samples: the definition in tiles, and the faster paths that equal it."""
