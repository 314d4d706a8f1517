"""Fuse a table of evidence, item by item.

Rows are checked (``evidence``), grouped into one mass function for each item and source (``statements``),
folded into one state for each item (``item_states``) and finished (``results``). ``fusion`` runs these steps
on Spark, and ``state`` saves the states for a later run.
"""

from dsfusion_jobs.combine.transform import Combined, combine_evidence

__all__ = ["Combined", "combine_evidence"]
