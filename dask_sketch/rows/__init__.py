"""`Rows` and `Block`: the one form in which a pass sees any data."""
