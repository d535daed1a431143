"""Array namespaces, loops, autodiff and launching: the only layer that knows a library."""
