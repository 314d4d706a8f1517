"""Saved models, and the columns that they read and write."""
