"""Approximate, sample and permutation entropy."""

from dsfusion_core.complexity.entropy import Entropies, entropies

__all__ = ["Entropies", "entropies"]
