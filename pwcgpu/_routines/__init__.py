"""Sequential per-signal algorithms, each written once for CPU threads and CUDA."""
