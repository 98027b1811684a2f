"""Plans and duals in one dimension."""
