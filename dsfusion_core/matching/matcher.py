"""A fitted way of matching, and its application to a block of candidates."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.descriptions.base import ArrayMap
from dsfusion_core.matching.descriptions.in_place import PLAIN, is_denoised
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import Library, Query
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS, Matches
from dsfusion_core.matching.paper import paper_evidence
from dsfusion_core.matching.trust.appearance import Appearance, MeasureAppearance, no_appearance
from dsfusion_core.matching.trust.calibration import LEAST_EXAMPLES, Calibration
from dsfusion_core.matching.trust.discount import Discount
from dsfusion_core.matching.trust.examples import Clues, LabelledClues
from dsfusion_core.matching.views import Support, View, fuse_views

MOST_STATE_VALUES = 1 << 20
"""Classes times candidates in one query. It keeps the state that each task sends to about 12 MB."""


@dataclass(frozen=True, eq=False)
class Route:
    """One way from a candidate to its masses and its confidence. The default is the published method.

    Attributes
    ----------
    views : tuple of View
        What is correlated, and how it counts.
    sign_check : callable or None
        Turns negatives back before they are described.
    gain : float
        The weight of evidence that a perfect match brings.
    discount : Discount or None
        Moves mass to the frame where a candidate is unlike the templates.
    calibration : Calibration or None
        Gives confidence, prediction sets and novelty.
    """

    views: tuple[View, ...] = (View(PLAIN, power=None),)
    sign_check: ArrayMap | None = None
    gain: float = 1.0
    discount: Discount | None = None
    calibration: Calibration | None = None

    @property
    def is_published(self) -> bool:
        """Whether this is the mapping of the paper."""
        return self.views[0].power is None

    def describe(self, arrays: np.ndarray) -> list[np.ndarray]:
        """The candidates' rows in each view."""
        if self.sign_check is not None:
            arrays = self.sign_check(arrays)
        return [view.description.of_candidates(arrays) for view in self.views]

    def fuse(
        self, library: Library, rows: list[np.ndarray], without: np.ndarray | None = None
    ) -> tuple[Support, SingletonEvidence]:
        """Fuse the sources in each view, and then the views. ``without`` names sources to leave out."""
        supports = []
        for view, view_rows in zip(self.views, rows, strict=True):
            sums = _fuse_view(library, view, view_rows, without)
            supports.append(Support.of(sums, view.power))
        if self.is_published:
            return supports[0], paper_evidence(sums)
        support = fuse_views(self.views, supports)
        return support, SingletonEvidence.from_support(self.gain * support.weights)


def _fuse_view(library: Library, view: View, rows: np.ndarray, without: np.ndarray | None) -> EvidenceSums:
    powers = () if view.power is None else (view.power,)
    (sums,) = library.fuse(view.description, Query(rows, len(library.frame), powers, without))
    return sums


@dataclass(frozen=True, eq=False)
class DescribedCandidates:
    """A block of candidates, ready to be put to the sources.

    Attributes
    ----------
    appearance : Appearance
        How each one looks.
    is_blank, routes : ndarray of shape (n_candidates,)
        Whether each shows nothing, and the position of its route in the matcher.
    rows : dict
        By route, and then by view: the rows of the candidates that take the route.
    """

    appearance: Appearance
    is_blank: np.ndarray
    routes: np.ndarray
    rows: dict[int, list[np.ndarray]]

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """One block from several, in order."""
        rows = {}
        for route in {route for part in parts for route in part.rows}:
            by_part = [part.rows[route] for part in parts if route in part.rows]
            rows[route] = [np.concatenate(of_view) for of_view in zip(*by_part, strict=True)]
        return cls(
            Appearance.join([part.appearance for part in parts]),
            np.concatenate([part.is_blank for part in parts]),
            np.concatenate([part.routes for part in parts]),
            rows,
        )


def _is_flat(arrays: np.ndarray) -> np.ndarray:
    """Whether each array has one value at most, apart from gaps."""
    rows = arrays.reshape(len(arrays), -1)
    return ~(np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1))


@dataclass(frozen=True, eq=False)
class Matcher:
    """Everything that tuning decides. The default is the published method, uncalibrated.

    Attributes
    ----------
    routes : tuple of Route
        The main route, and perhaps a second for candidates whose noise is over ``noise_limit``.
    measure_appearance : callable
        Gives each candidate's noise and other looks.
    invariance : Invariance
        Which traits matter.
    takes_series : bool
        Whether candidates may have gaps, and other lengths than the templates.
    held_out_accuracy : float or None
        The share of held-out templates that were matched rightly.
    """

    routes: tuple[Route, ...] = (Route(),)
    measure_appearance: MeasureAppearance = no_appearance
    noise_limit: float = np.inf
    invariance: Invariance = field(default_factory=Invariance)
    takes_series: bool = False
    held_out_accuracy: float | None = None

    @property
    def main(self) -> Route:
        """The route of all but noisy candidates."""
        return self.routes[0]

    def summary(self) -> dict[str, object]:
        """What was chosen, for the run's record."""
        summary: dict[str, object] = {"method": "paper"}
        if not self.main.is_published:
            first = self.main.views[0]
            summary = {
                "method": "auto",
                "recipe": " + ".join(view.description.name for view in self.main.views),
                "denoised": is_denoised(first.description),
                "power": first.power or "nearest",
                "gain": self.main.gain,
                "matters": list(self.invariance.matters),
                "ignored": list(self.invariance.ignored),
            }
        calibration = self.main.calibration
        summary["held_out_accuracy"] = self.held_out_accuracy
        summary["calibration_examples"] = len(calibration.known_distances) if calibration else 0
        return summary

    def calibrated(self, parts: list[LabelledClues]) -> Self:
        """The same matcher, calibrated on a user's examples. A route that too few of them take stays as it was."""
        examples = LabelledClues.join(parts)
        taken = self._routes_of(examples.clues.appearance.noise)
        fitted = []
        for position, route in enumerate(self.routes):
            allows_new = not route.is_published
            fitted.append(Calibration.fit(examples.take(taken == position), allows_new, look_alike=True))
        if not any(fitted):
            raise InputError(
                f"A calibration set needs {LEAST_EXAMPLES} arrays or more that are not blank, of classes that the "
                "templates have. Add some."
            )
        routes = [
            replace(route, calibration=calibration or route.calibration)
            for route, calibration in zip(self.routes, fitted, strict=True)
        ]
        return replace(self, routes=tuple(routes))

    def _routes_of(self, noise: np.ndarray) -> np.ndarray:
        return np.where(noise > self.noise_limit, 1, 0)

    def describe(self, candidates: np.ndarray) -> DescribedCandidates:
        """The part of matching that needs no templates, so it can run wherever the candidates are."""
        appearance = self.measure_appearance(candidates)
        routes = self._routes_of(appearance.noise)
        is_blank = _is_flat(candidates)
        rows = {}
        for position in np.unique(routes).tolist():
            takes_route = routes == position
            rows[position] = self.routes[position].describe(candidates[takes_route])
            is_blank[takes_route] |= _is_flat(rows[position][0])  # as an image that is all margin is
        return DescribedCandidates(appearance, is_blank, routes, rows)

    def match(
        self, library: Library, candidates: DescribedCandidates, false_alarms: float = DEFAULT_FALSE_ALARMS
    ) -> Matches:
        """Fuse the library's sources for each candidate."""
        n_candidates = len(candidates.routes)
        n_classes = len(library.frame)
        masses = np.empty((n_candidates, n_classes + 1))
        conflict = np.empty(n_candidates)
        log_support = np.empty((n_candidates, n_classes))
        correlations = np.empty((n_candidates, n_classes))

        for position, rows in candidates.rows.items():
            route = self.routes[position]
            on_route = np.flatnonzero(candidates.routes == position)
            for part in even_slices(len(on_route), MOST_STATE_VALUES // n_classes):
                support, evidence = route.fuse(library, [view_rows[part] for view_rows in rows])
                chosen = on_route[part]
                masses[chosen] = evidence.masses()
                conflict[chosen] = evidence.conflict()
                log_support[chosen] = support.log_support
                correlations[chosen] = support.correlations
                if route.discount is not None:
                    clues = Clues(
                        support.log_support, support.correlations, candidates.appearance.take(chosen)
                    )
                    masses[chosen] = route.discount(masses[chosen], clues)

        calibrations = tuple(route.calibration for route in self.routes)
        return Matches(
            library.frame,
            masses,
            conflict,
            log_support,
            correlations,
            calibrations,
            _appearance=candidates.appearance,
            _routes=candidates.routes,
            _is_blank=candidates.is_blank,
            _false_alarms=false_alarms,
        )
