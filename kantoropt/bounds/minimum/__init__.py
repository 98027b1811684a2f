"""The inner minimum over y of |x - y|^2 + u(y): a branch and bound finds its basins, and Newton polishes."""
