"""Any loss on single samples, plus a price on steps, as paths through a grid of levels."""
