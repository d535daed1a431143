"""Filters over a window of samples."""
