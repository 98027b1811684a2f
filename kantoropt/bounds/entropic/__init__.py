"""Plans and duals for entropy terms and fixed targets on two or three axes."""
