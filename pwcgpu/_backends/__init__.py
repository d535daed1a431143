"""Array namespaces, devices, memory and threads."""
