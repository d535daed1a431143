"""A module for each format. `contract` says what it supplies, and `catalogue` lists them."""
