"""Plans and duals with frozen axes."""
