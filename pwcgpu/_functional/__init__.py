"""Losses, kernels and terms: what is minimised, never how."""
