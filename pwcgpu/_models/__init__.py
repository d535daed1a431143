"""What `denoise` and `hmm` compare, and how they choose."""
