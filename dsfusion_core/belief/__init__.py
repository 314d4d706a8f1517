"""Belief functions: mass functions, rules of combination and decisions."""

from dsfusion_core.belief.singletons import SingletonEvidence

__all__ = ["SingletonEvidence"]
