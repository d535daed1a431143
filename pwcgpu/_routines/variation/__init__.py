"""Fits that pay for the size of their jumps."""
