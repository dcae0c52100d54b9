"""`Sketch`, and what goes with it: its receipt, its notebook card, and `load`."""
