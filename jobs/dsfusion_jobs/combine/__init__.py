"""Fuse a table of evidence, item by item."""

from dsfusion_jobs.combine.frames import Combined, combine_evidence

__all__ = ["Combined", "combine_evidence"]
