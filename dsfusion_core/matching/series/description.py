"""The features of series and their projection, as a description that tuning can learn."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dsfusion_core.matching.descriptions.base import Description, FittedDescription, Learner
from dsfusion_core.matching.series.features import SeriesFeatures, fit_series_features
from dsfusion_core.matching.series.projection import SeriesProjection, fit_series_projection
from dsfusion_core.matching.sources import Sources

POWER = 64
"""Powers from 16 to 64 scored alike, and a few examples of a class cannot choose between them."""


@dataclass(frozen=True, eq=False)
class SeriesDescription(Description):
    """Features that need no labels, then a projection that was learned from the templates."""

    name: str
    features: SeriesFeatures
    projection: SeriesProjection

    @property
    def powers(self) -> tuple[int, ...]:
        return (POWER,)

    def of_candidates(self, arrays: np.ndarray) -> np.ndarray:
        return self.projection(self.features(arrays))

    def of_templates(self, sources: Sources) -> Sources:
        return sources.with_templates(self.projection(self.features(sources.templates), are_templates=True))


def _learn(rows: Sources, features: SeriesFeatures, n_classes: int) -> FittedDescription:
    projection = fit_series_projection(rows.templates, rows.classes, n_classes)
    described = rows.with_templates(projection(rows.templates, are_templates=True))
    return FittedDescription(SeriesDescription(features.name, features, projection), described)


def series_learners(sample: Sources, n_classes: int, seed: int) -> list[Learner]:
    """For each description that suits the series, the main one first."""
    learners = []
    for features in fit_series_features(sample.templates, abs(seed)):
        rows = sample.with_templates(features(sample.templates))
        learners.append(Learner(features.name, rows, partial(_learn, features=features, n_classes=n_classes)))
    return learners
