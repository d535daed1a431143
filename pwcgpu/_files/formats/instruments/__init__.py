"""Formats of instruments."""
