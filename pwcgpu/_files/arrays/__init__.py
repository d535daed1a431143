"""From named arrays to signals: which array, which way it runs, and its names, units and axis."""
