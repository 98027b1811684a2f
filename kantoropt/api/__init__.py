"""The public face: what `import kantoropt` offers."""
