"""k-means on weighted rows in memory, and the nearest-centre search that every pass shares."""
