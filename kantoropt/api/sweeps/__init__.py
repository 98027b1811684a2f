"""The parts of a sweep: its points, the workers that solve them, and the table of results."""
