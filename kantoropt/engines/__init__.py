"""Engines propose a plan and a potential. They may be wrong: only the bounds are trusted."""
