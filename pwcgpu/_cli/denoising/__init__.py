"""`pwcgpu denoise`: from the files named to their outputs and a summary."""
