"""A fitted way of matching, and its application to a block of candidates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.descriptions.base import ArrayMap, Description
from dsfusion_core.matching.descriptions.in_place import PLAIN, is_denoised
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import Library, Query
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS, Matches
from dsfusion_core.matching.paper import paper_evidence
from dsfusion_core.matching.speakers import Speakers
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

    def queries(
        self, rows: list[np.ndarray], n_classes: int, without: np.ndarray | None = None, top: int = 0
    ) -> Iterator[tuple[Description, Query]]:
        """What each view asks of the sources. The options are those of ``Query``; only the first view explains."""
        for view, view_rows in zip(self.views, rows, strict=True):
            powers = () if view.power is None else (view.power,)
            explained = top if view is self.views[0] else 0
            yield view.description, Query(view_rows, n_classes, powers, without, view.cells, explained)

    def conclude(self, answers: list[EvidenceSums]) -> tuple[Support, SingletonEvidence]:
        """Fuse the views, from the sources' answer to each."""
        supports = [Support.of(sums, view.power) for view, sums in zip(self.views, answers, strict=True)]
        if self.is_published:
            return supports[0], paper_evidence(answers[0])
        support = fuse_views(self.views, supports)
        return support, SingletonEvidence.from_support(self.gain * support.weights)

    def fuse(
        self, library: Library, rows: list[np.ndarray], without: np.ndarray | None = None
    ) -> tuple[Support, SingletonEvidence]:
        """Fuse the sources in each view, and then the views. ``without`` names sources to leave out."""
        queries = self.queries(rows, len(library.frame), without)
        return self.conclude([library.fuse(description, query)[0] for description, query in queries])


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

    @property
    def is_pruned(self) -> bool:
        """Whether any view is searched by an index."""
        return any(view.cells is not None for route in self.routes for view in route.views)

    def exact(self) -> Self:
        """The same matcher with no index, so that every template is compared."""
        routes = [
            replace(route, views=tuple(replace(view, cells=None) for view in route.views))
            for route in self.routes
        ]
        return replace(self, routes=tuple(routes))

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
        self,
        library: Library,
        candidates: DescribedCandidates,
        false_alarms: float = DEFAULT_FALSE_ALARMS,
        top: int = 0,
    ) -> Matches:
        """Fuse the library's sources for each candidate. ``top`` asks which spoke most for that many classes."""
        queries = self.queries(candidates, len(library.frame), top)
        answers = (library.fuse(description, query)[0] for description, query in queries)
        return self.conclude(library.frame, candidates, answers, false_alarms)

    def _parts(
        self, candidates: DescribedCandidates, n_classes: int
    ) -> Iterator[tuple[Route, np.ndarray, list[np.ndarray]]]:
        """The candidates in parts that fit one query: each part's route, positions, and rows in each view."""
        for position, rows in sorted(candidates.rows.items()):
            on_route = np.flatnonzero(candidates.routes == position)
            for part in even_slices(len(on_route), MOST_STATE_VALUES // n_classes):
                yield self.routes[position], on_route[part], [view_rows[part] for view_rows in rows]

    def queries(
        self, candidates: DescribedCandidates, n_classes: int, top: int = 0
    ) -> Iterator[tuple[Description, Query]]:
        """The first half of ``match``: all that must be asked of the sources, wherever they are."""
        for route, _, rows in self._parts(candidates, n_classes):
            yield from route.queries(rows, n_classes, top=top)

    def conclude(
        self,
        frame: np.ndarray,
        candidates: DescribedCandidates,
        answers: Iterable[EvidenceSums],
        false_alarms: float = DEFAULT_FALSE_ALARMS,
    ) -> Matches:
        """The second half of ``match``, from the fused answer to each of the ``queries``, in their order."""
        n_candidates = len(candidates.routes)
        n_classes = len(frame)
        masses = np.empty((n_candidates, n_classes + 1))
        conflict = np.empty(n_candidates)
        log_support = np.empty((n_candidates, n_classes))
        correlations = np.empty((n_candidates, n_classes))
        speakers = None

        remaining = iter(answers)
        for route, chosen, _ in self._parts(candidates, n_classes):
            by_view = [next(remaining) for _ in route.views]
            support, evidence = route.conclude(by_view)
            masses[chosen] = evidence.masses()
            conflict[chosen] = evidence.conflict()
            log_support[chosen] = support.log_support
            correlations[chosen] = support.correlations
            if route.discount is not None:
                clues = Clues(support.log_support, support.correlations, candidates.appearance.take(chosen))
                masses[chosen] = route.discount(masses[chosen], clues)
            if by_view[0].speakers is not None:
                speakers = speakers or Speakers.none(n_candidates, n_classes)
                speakers.correlations[chosen] = by_view[0].speakers.correlations
                speakers.keys[chosen] = by_view[0].speakers.keys

        calibrations = tuple(route.calibration for route in self.routes)
        return Matches(
            frame,
            masses,
            conflict,
            log_support,
            correlations,
            calibrations,
            _appearance=candidates.appearance,
            _routes=candidates.routes,
            _is_blank=candidates.is_blank,
            _false_alarms=false_alarms,
            _speakers=speakers,
        )
