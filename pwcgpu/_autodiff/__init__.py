"""From a jaxpr to a `Program`, and derivatives of what JAX cannot see into."""
