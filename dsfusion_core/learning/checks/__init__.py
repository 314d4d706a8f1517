"""Checks of a model's inputs against its training rows: row by row, and over a whole table."""
