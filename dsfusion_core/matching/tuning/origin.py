"""What a matcher's descriptions were learned from. A library that grows must not be calibrated on those."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import Library
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.series.description import SeriesDescription
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tuning.fitting import Sample, draw_sample

# From here on a rebuild is advised. See docs/library.md for the losses that were measured.
_OUTGROWN_FROM = 4  # times the templates that the descriptions were learned from
_NEW_CLASSES_FROM = 0.25  # share of the frame


def sample_for(library: Library, matcher: Matcher, seed: int) -> Sample:
    """The sample from which tuning learns descriptions like this matcher's."""
    return draw_sample(library, seed, isinstance(matcher.main.views[0].description, SeriesDescription))


@dataclass(frozen=True, eq=False)
class Origin:
    """The sample that tuning learned from, and what it was told.

    Attributes
    ----------
    sources, labels : ndarray
        The names of the sample's sources as text, and the classes that it had.
    n_templates : int
        The size of the sample.
    asked : Invariance
        What the user said of the traits.
    seed : int
        The seed of the sample.
    """

    sources: np.ndarray
    labels: np.ndarray
    n_templates: int
    asked: Invariance
    seed: int

    @classmethod
    def of(cls, library: Library, matcher: Matcher, asked: Invariance, seed: int) -> Self:
        """For a matcher that ``fit_matcher`` has just made with these arguments."""
        sample = sample_for(library, matcher, seed).sources
        labels = library.frame[np.unique(sample.classes)]
        return cls(sample.names.astype(str), labels, len(sample.classes), asked, seed)

    def has_sources(self, names: np.ndarray) -> np.ndarray:
        """Whether each of these sources was in the sample."""
        return np.isin(names.astype(str), self.sources)

    def has_classes(self, classes: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """Whether each of these positions in a later frame is a class that the sample had."""
        return np.isin(frame, self.labels)[classes]

    def part_of(self, sample: Sources, frame: np.ndarray) -> Sources | None:
        """The templates of a later sample that were learned from, if there are any."""
        rows = self.has_sources(sample.row_names) & self.has_classes(sample.classes, frame)
        if not rows.any():
            return None
        return Sources.group(sample.templates[rows], sample.classes[rows], sample.row_names[rows], frame)

    def outgrown_by(self, sample: Sources, frame: np.ndarray) -> str | None:
        """How a later sample would teach far more than this one did, or None if it would not."""
        classes = np.unique(sample.classes)
        n_known = np.count_nonzero(self.has_classes(classes, frame))
        if len(classes) - n_known >= _NEW_CLASSES_FROM * len(classes):
            return f"only {n_known:,} of its {len(frame):,} classes"
        if len(sample.classes) >= _OUTGROWN_FROM * self.n_templates:
            return f"only {self.n_templates:,} templates"
        return None
