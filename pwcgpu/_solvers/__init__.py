"""How a functional is minimised: the solvers, their one loop, and their one result."""
