"""Small mergeable answers to one-pass questions: membership, counts and least squares."""
