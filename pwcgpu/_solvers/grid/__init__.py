"""Any likelihood on single samples, with a price on steps: its optimum and its posterior."""
