"""Fuse a table of evidence, item by item.

Rows are checked (``evidence``), grouped into one mass function for each item and source (``statements``),
folded into one state for each item (``item_states``) and finished (``results``). ``fusion`` runs these steps
on Spark, and ``state`` saves the states for a later run. ``votes`` first turns votes and probabilities into statements.
"""

from dsfusion_jobs.combine.transform import Combined, combine_evidence
from dsfusion_jobs.combine.votes.transform import CombinedVotes, combine_votes

__all__ = ["Combined", "CombinedVotes", "combine_evidence", "combine_votes"]
