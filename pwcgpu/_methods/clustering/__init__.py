"""Methods that draw samples towards a few levels."""
