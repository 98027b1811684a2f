"""Quadrature, root finding and error estimates, with no physics in them."""
