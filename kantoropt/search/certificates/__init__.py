"""Certificates for `proof`, from any engine's answer. None is trusted: a slip only widens a bracket."""
