"""Control of the whole potential: from a problem to the search, and from its record to a solution."""
