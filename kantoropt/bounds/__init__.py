"""The estimated bracket: a lower bound from a potential, an upper bound from a plan. NumPy and SciPy only."""
