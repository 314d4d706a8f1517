"""Shafer's (1976) discounting of the fused masses, for a candidate that is unlike the templates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from dsfusion_core.matching.trust.examples import Clues

# Chosen by hand, so that most held-out templates keep nearly all their belief and a new letter loses most.
_HALF_QUANTILE = 0.95
_LEAST_HALF_DISTANCE = np.log(
    0.01
)  # templates that are all but copies must not make every candidate a stranger
_STEEPNESS = 5.0  # of the fall in reliability, in log odds for each unit of log distance
_LEAST_RELIABILITY = 0.1  # that a poor fit alone leaves; the label must stay readable in the masses
_MOST_NOISE = 0.99
_UNTESTED_RELIABILITY = 0.75


@dataclass(frozen=True)
class Discount:
    """The reliability of a match falls with its distance from the templates, and with its noise.

    Attributes
    ----------
    half_distance : float
        The log distance at which about half of the reliability is left.
    usual_noise : float
        The noise of an ordinary template, which is not held against a candidate.
    highest : float
        The reliability of a perfect match.
    """

    half_distance: float
    usual_noise: float
    highest: float = 1.0

    @classmethod
    def fit(cls, held_out: Clues) -> Self:
        """From the matches of whole held-out templates."""
        half_distance = max(float(np.quantile(held_out.distance, _HALF_QUANTILE)), _LEAST_HALF_DISTANCE)
        return cls(half_distance, float(np.quantile(held_out.appearance.noise, _HALF_QUANTILE)))

    @classmethod
    def untested(cls) -> Self:
        """With too few sources to learn how well they fit each other, no match is sure."""
        return cls(half_distance=np.inf, usual_noise=0.0, highest=_UNTESTED_RELIABILITY)

    def __call__(self, masses: np.ndarray, clues: Clues) -> np.ndarray:
        """Masses (n, n_classes + 1), with the unreliable share of each class's moved to the frame."""
        by_fit = expit(_STEEPNESS * (self.half_distance - clues.distance))
        usual_noise = min(self.usual_noise, _MOST_NOISE / 2)
        excess_noise = np.clip((clues.appearance.noise - usual_noise) / (1 - usual_noise), 0, _MOST_NOISE)
        reliability = (
            self.highest * (_LEAST_RELIABILITY + (1 - _LEAST_RELIABILITY) * by_fit) * (1 - excess_noise)
        )

        discounted = masses * reliability[:, None]
        discounted[:, -1] = 1 - discounted[:, :-1].sum(axis=1)
        return discounted.clip(0, 1)
