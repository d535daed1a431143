"""One thin, documented function per method: check, build the functional, minimise."""
