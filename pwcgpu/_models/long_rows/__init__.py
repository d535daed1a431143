"""Rows so long that their models are fitted a stretch at a time."""
