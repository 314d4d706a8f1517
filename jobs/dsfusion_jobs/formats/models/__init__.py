"""Saved models, and the columns that they read and write. Nothing here knows Spark or the run."""
