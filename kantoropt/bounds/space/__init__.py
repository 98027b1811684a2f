"""Quadrature, the inner minimum and pointwise maps on two or three axes."""
