"""Typed tables: Parquet, Arrow and Delta, and what all readers of tables share."""
