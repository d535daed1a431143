"""Fits that pay for each jump, or have a given number of them."""
