"""Text files: CSV and its kin, JSON lines, and plain documents."""
