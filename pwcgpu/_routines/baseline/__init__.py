"""Summing rows into cells, smoothing those, and drawing the result back onto the samples."""
