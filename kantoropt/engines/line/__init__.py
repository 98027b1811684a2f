"""The one-dimensional engines."""
