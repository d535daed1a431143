"""Checking what users pass in, and giving results back in the same form."""
