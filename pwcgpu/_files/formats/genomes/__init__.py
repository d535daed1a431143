"""Formats of genome browsers. A table with named columns needs none: see `tables.genome`."""
