"""A user's own map, as a plan that the bounds can measure."""
