"""Frozen axes: each slice is a problem on a line, and the slices share their multipliers."""

from kantoropt.engines.slices.choice import answers
from kantoropt.engines.slices.unfrozen import unfrozen_answers

__all__ = ["answers", "unfrozen_answers"]
