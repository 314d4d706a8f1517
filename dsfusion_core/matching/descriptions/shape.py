"""The shape of a figure: its edges, once its position, size, aspect, slant, polarity and lighting are gone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.descriptions.base import Description, FittedDescription, Learner
from dsfusion_core.matching.descriptions.edges import edges_and_shade
from dsfusion_core.matching.descriptions.figures import Figures
from dsfusion_core.matching.descriptions.metric import fit_metric
from dsfusion_core.matching.prototypes import Prototypes
from dsfusion_core.matching.sources import Sources

# Chosen on the first 8,000 MNIST digits, the first 800 fonts of Chars74K, and simulated Latin alphabets.
_TURNS_DEGREES = (-14, 14)  # with the slant removed too, these cover turns of 20 degrees and a little more
_BETWEEN_CLASS_BOOST = 2.0  # it is higher than for other descriptions, which tells new classes apart better
_PIXELS_AT_ONCE = 1 << 18  # so that the steps on one batch stay in cache
# A figure on a plain background: most of its frame has next to no ink, and so has most of its border.
_NO_INK_UNDER = 0.12
_PLAIN_SHARE = 0.3
_PLAIN_BORDER_SHARE = 0.6


def image_batches(images: np.ndarray) -> list[np.ndarray]:
    """The images in batches of a size that suits ``Figures``."""
    most = max(1, _PIXELS_AT_ONCE // images[0].size)
    return [images[rows] for rows in even_slices(len(images), most)]


def _upright_edges(images: np.ndarray) -> np.ndarray:
    return np.concatenate([edges_and_shade(Figures.find(batch).upright()) for batch in image_batches(images)])


def are_figures(images: np.ndarray) -> bool:
    """Whether most of a sample of images show a figure on a plain background, unlike a photograph or a texture."""
    is_plain = np.abs(Figures.find(images[:: 1 + len(images) // 200]).ink) < _NO_INK_UNDER
    border = np.concatenate([is_plain[:, 0], is_plain[:, -1], is_plain[:, :, 0], is_plain[:, :, -1]], axis=1)
    has_background = is_plain.mean(axis=(1, 2)) > _PLAIN_SHARE
    has_plain_border = border.mean(axis=1) > _PLAIN_BORDER_SHARE
    return bool(np.median(has_background & has_plain_border))


@dataclass(frozen=True, eq=False)
class Shape(Description):
    """The upright figure's edges under a metric.

    Given ``prototypes``, a candidate that fits them poorly is also tried turned to each side.
    """

    metric: np.ndarray
    prototypes: Prototypes | None
    name: str = "shape"

    def of_templates(self, sources: Sources) -> Sources:
        # Batch by batch, since the edges of a whole library would take several times the memory of its rows.
        batches = image_batches(sources.templates)
        return sources.with_templates(
            np.concatenate([self._rows(Figures.find(batch), 0) for batch in batches])
        )

    def of_candidates(self, arrays: np.ndarray) -> np.ndarray:
        return np.concatenate([self._best_pose(Figures.find(batch)) for batch in image_batches(arrays)])

    def _rows(self, figures: Figures, turn_degrees: float) -> np.ndarray:
        return edges_and_shade(figures.upright(turn_degrees)) @ self.metric

    def _best_pose(self, figures: Figures) -> np.ndarray:
        rows = self._rows(figures, 0)
        if self.prototypes is None:
            return rows
        poor, to_beat = self.prototypes.poor_fits(rows)
        if len(poor) == 0:
            return rows
        doubtful = figures.take(poor)
        for turn in _TURNS_DEGREES:
            turned = self._rows(doubtful, turn)
            distances = self.prototypes.distances(turned)
            is_better = distances < to_beat
            rows[poor[is_better]] = turned[is_better]
            to_beat = np.minimum(to_beat, distances)
        return rows


def _learn(edges: Sources, n_classes: int) -> FittedDescription:
    metric = fit_metric(edges.templates, edges.classes, n_classes, _BETWEEN_CLASS_BOOST)
    described = edges.with_templates(edges.templates @ metric)
    return FittedDescription(Shape(metric, Prototypes.of(described)), described)


def shape_learner(sample: Sources, n_classes: int) -> Learner:
    """For the shapes of grey or colour images."""
    edges = sample.with_templates(_upright_edges(sample.templates))
    return Learner("shape", edges, partial(_learn, n_classes=n_classes))
