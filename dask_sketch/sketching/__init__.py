"""The steps of `sketch`: pilot, pass, private release, updates and checkpoints."""
