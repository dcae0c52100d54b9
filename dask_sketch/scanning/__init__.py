"""`scan`: one read that serves a description, a sample of the rows and many models."""
