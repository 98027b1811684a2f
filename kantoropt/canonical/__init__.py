"""The centred, dimensionless form of a problem, which is all that engines and bounds see."""
