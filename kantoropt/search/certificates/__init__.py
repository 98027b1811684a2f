"""Turn any engine's answer into certificates for `proof`. Nothing here is trusted: a slip only widens a bracket."""
