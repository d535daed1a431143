"""From a Table to signals: which way they run, and which columns are axis, ids and samples."""
