"""Columns of numbers, read from the files that people and their tools write."""
