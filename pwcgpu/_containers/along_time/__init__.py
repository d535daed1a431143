"""Fitting signals a stretch of time at a time: live, from disk, or from Dask's chunks."""
