"""Parse, evaluate and enclose formulas and interpolated tables. This folder imports nothing else of ours."""
