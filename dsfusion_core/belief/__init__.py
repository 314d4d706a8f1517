"""Belief functions: mass functions, rules of combination and decisions.

The notation is Shafer's. The frame is the set of all labels, and a mass function m gives each subset A a
mass m(A). The focal sets are those with some mass, and the conflict K is the mass of the empty set.

Where to read:

- ``mass``: one mass function or a batch, and its measures. ``layout`` holds its arrays.
- ``combination``: ``combine``, with the formula of every rule. ``rules`` gives each rule's three stages.
- ``rule_steps`` and ``cautious``: the arithmetic of the rules, which ``fold`` runs on ``ragged`` arrays.
- ``shared_sets`` and ``scattered_sets``: faster paths for batches.
- ``singletons``: Dempster's rule where only single labels and the frame have mass.
- ``voting``: ``fuse_votes``, which learns how far to trust each source of votes.
"""

from dsfusion_core.belief.combination import combine
from dsfusion_core.belief.mass import Mass
from dsfusion_core.belief.rules import RULES, Rule
from dsfusion_core.belief.singletons import SingletonEvidence
from dsfusion_core.belief.voting.tables import FusedVotes, fuse_votes

__all__ = ["RULES", "FusedVotes", "Mass", "Rule", "SingletonEvidence", "combine", "fuse_votes"]
