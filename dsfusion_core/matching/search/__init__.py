"""Pruned search: an index of cells, so that a candidate meets only the templates that are near it."""
