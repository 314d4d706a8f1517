"""A view is one description at one power. The sources are fused within each view, and then the views are fused."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.paper import paper_support
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.sharpened import sharpened_support

_SMALLEST_SUPPORT = 1e-300  # stands in for 0 under a logarithm
_DISCOUNT_POWER = 4  # chosen on noisy copies of series other than the benchmark's
WIDEST_GAP = 4.0
"""A class with no support at all counts as this far behind the leader, so that no one view can veto it."""


@dataclass(frozen=True, eq=False)
class View:
    """One way of looking at the arrays.

    Attributes
    ----------
    description : Description
        What is correlated.
    power : int or None
        Of the sharpened mapping. None is the published mapping.
    weight : float
        How much its log support counts, against 1 for a matcher's first view.
    is_trait : bool
        A trait, such as size, helps to choose among classes, but says nothing of how well a candidate fits.
    usual_fit : float
        A best correlation under this discounts the view: damage may spoil one description and spare another.
    cells : Cells or None
        The index that prunes the search. Without one, every template is compared.
    """

    description: Description
    power: int | None
    weight: float = 1.0
    is_trait: bool = False
    usual_fit: float = 0.0
    cells: Cells | None = None

    def weights_for(self, correlations: np.ndarray) -> np.ndarray:
        """(n_candidates, 1): the view's weight for each candidate, given its best correlation with each class."""
        if self.usual_fit <= 0:
            return np.full((len(correlations), 1), self.weight)
        relative_fit = np.minimum(correlations.max(axis=1, keepdims=True) / self.usual_fit, 1)
        return self.weight * relative_fit**_DISCOUNT_POWER


@dataclass(frozen=True, eq=False)
class Support:
    """What the fused sources say of each candidate. All three arrays are (n_candidates, n_classes).

    Attributes
    ----------
    weights
        Weights of evidence, on a scale that does not grow with the sources.
    log_support
        Their logarithms less the leader's, on one scale whatever the power.
    correlations
        The best correlation with a template of each class.
    """

    weights: np.ndarray
    log_support: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(cls, sums: EvidenceSums, power: int | None) -> Self:
        """From the sums of one view."""
        weights = paper_support(sums) if power is None else sharpened_support(sums, power)
        logs = np.log(np.maximum(weights, _SMALLEST_SUPPORT)) / (power or 1)
        behind_leader = np.maximum(logs - logs.max(axis=1, keepdims=True), -WIDEST_GAP)
        return cls(weights, behind_leader, sums.best_correlation.T.astype(np.float64))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """For the candidates of several parts, in order."""
        return cls(
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.log_support for part in parts]),
            np.concatenate([part.correlations for part in parts]),
        )

    def take(self, rows: np.ndarray) -> Self:
        """For those candidates alone."""
        return type(self)(self.weights[rows], self.log_support[rows], self.correlations[rows])


def fuse_views(views: tuple[View, ...], supports: list[Support]) -> Support:
    """Dempster's rule across the views.

    A view's shares of support are a Bayesian mass function, and the rule multiplies those. Views are not
    independent, so each is first raised to its weight.
    """
    if len(views) == 1:
        return supports[0]
    log_support = np.zeros_like(supports[0].log_support)
    correlations = np.zeros_like(log_support)
    for view, support in zip(views, supports, strict=True):
        log_support += view.weights_for(support.correlations) * support.log_support
        if not view.is_trait:
            correlations += view.weight * support.correlations
    log_support -= log_support.max(axis=1, keepdims=True)
    correlations /= sum(view.weight for view in views if not view.is_trait)

    # As in one view, the weights sum to the square of the best correlation.
    shares = softmax((views[0].power or 1) * log_support, axis=1)
    return Support(shares * correlations.max(axis=1, keepdims=True) ** 2, log_support, correlations)
