"""The coupling engine's discrete problem, and its proof."""
