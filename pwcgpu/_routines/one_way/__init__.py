"""Exact jump penalties whose steps all go the same way."""
