"""Fits that gather samples into levels."""
