"""Transformers that give one short row for each input row."""
