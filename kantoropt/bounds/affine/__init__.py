"""Plans and duals that rest on means and covariances, or on a Gaussian final distribution."""
