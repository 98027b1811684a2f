"""Markov jump processes: control of the rates between discrete states."""
