"""Finding files, telling their format, and joining what several hold."""
