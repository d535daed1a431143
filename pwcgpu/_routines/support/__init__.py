"""What several routines share."""
