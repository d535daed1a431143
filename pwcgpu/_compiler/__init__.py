"""From a routine's source to CPU threads, vector lanes and CUDA, and launching it."""
