"""Nearest neighbours and close pairs of rows that may not fit in memory, and their clusters."""
