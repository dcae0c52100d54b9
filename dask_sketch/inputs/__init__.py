"""Whatever a user passed, be it a path or an object in memory, as `Rows`."""
