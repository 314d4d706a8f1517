"""The templates that the report draws beside its candidates."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.matcher import Route
from dsfusion_core.matching.sources import Sources
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.summary import ShownCandidate
from dsfusion_jobs.runtime.tasks import map_capped

CandidateAndClass = tuple[int, int]
"""A candidate's index, and a class's position in the frame."""


class _Hit(NamedTuple):
    """A template, known by its source. The greater of two hits is the better."""

    correlation: float
    source_name: str | int


def _better_hits(
    left: dict[CandidateAndClass, _Hit], right: dict[CandidateAndClass, _Hit]
) -> dict[CandidateAndClass, _Hit]:
    better = dict(left)
    for key, hit in right.items():
        better[key] = max(hit, better.get(key, hit))
    return better


def nearest_templates(
    library: SparkLibrary, route: Route, shown: list[ShownCandidate]
) -> dict[CandidateAndClass, np.ndarray]:
    """For each candidate and each of its classes, the template that correlates best in the route's first view."""
    if not shown:
        return {}
    wanted = [(position, found) for position, candidate in enumerate(shown) for found in candidate.classes]
    indices = [candidate.index for candidate in shown]
    description = route.views[0].description
    rows = standardise(route.describe(np.stack([candidate.array for candidate in shown]))[0])

    # Find which source holds each, among the described templates.
    def search(groups: Iterable[Sources]) -> Iterator[dict[CandidateAndClass, _Hit]]:
        for group in groups:
            correlations = standardise(group.templates) @ rows.T
            names = group.row_names
            hits = {}
            for position, wanted_class in wanted:
                of_class = np.flatnonzero(group.classes == wanted_class)
                if len(of_class):
                    best = of_class[np.argmax(correlations[of_class, position])]
                    hits[indices[position], wanted_class] = _Hit(
                        float(correlations[best, position]), names[best]
                    )
            yield hits

    best_hits = map_capped(library.described(description), search).treeReduce(_better_hits)

    # Fetch them as they came.
    def fetch(group: Sources) -> Iterator[tuple[CandidateAndClass, np.ndarray]]:
        names = group.row_names
        for (index, wanted_class), hit in best_hits.items():
            for row in np.flatnonzero((names == hit.source_name) & (group.classes == wanted_class)):
                yield (index, wanted_class), group.templates[row]

    return library.groups.flatMap(fetch).collectAsMap()
