"""Belief functions: mass functions, rules of combination and decisions."""

from dsfusion_core.belief.combination import combine
from dsfusion_core.belief.mass import Mass
from dsfusion_core.belief.rules import RULES, Rule
from dsfusion_core.belief.singletons import SingletonEvidence

__all__ = ["RULES", "Mass", "Rule", "SingletonEvidence", "combine"]
