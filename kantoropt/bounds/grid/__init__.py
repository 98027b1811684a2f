"""The coupling engine's discrete problem, and the bracket on it."""
