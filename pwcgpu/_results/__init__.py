"""What methods return, as data."""
