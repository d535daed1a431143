"""Filters and flows with a closed form."""
