"""Methods that price or count the steps between neighbours."""
