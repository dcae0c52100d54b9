"""Writing results in each format."""
