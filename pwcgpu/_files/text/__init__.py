"""From bytes to a Table: a module for each thing that has to be decided."""
