"""Decide on the whole library what a sample cannot: the power, and whether and how widely to search by an index."""

import math
from dataclasses import replace

import numpy as np

from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.library import Query
from dsfusion_core.matching.search.cells import Cells, sample_size
from dsfusion_core.matching.trust.examples import log_distance
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split, most_probes
from dsfusion_core.matching.views import Support

PRUNED_FROM = 50_000
"""Templates. In a smaller library, an index saves little of a run's time."""

# A width is taken if it agrees with the exact search on this many probes. Each is compared with every template.
_CHECKED_PROBES = 300
_MOST_SEARCHED = 0.25  # share of the cells; a wider search is hardly faster than the exact one

# The rest were chosen on simulated digits and embeddings, so that 99% of confidences stay within 0.01.
_DISTANCE_TOLERANCE = 0.01  # in the log distance to the nearest template
_TRAIT_TOLERANCE = 0.02  # in any class's log support
_MOST_STRAYING = 0.025  # share of the probes that may exceed either
_CLOSE_CONTESTS = 0.2  # share of the probes. Only in these does the exact size of the lead matter
_LEAD_TOLERANCE = 0.1  # in the root of the lead, as a share of that in the widest close contest
_MOST_UPSET = 0.007  # share of the probes whose label may change, or whose close contest may exceed that


def _agrees(pruned: Support, exact: Support, is_trait: bool) -> bool:
    """Whether the probes would get nearly the same labels and confidences."""
    if is_trait:
        strays = np.abs(pruned.log_support - exact.log_support).max(axis=1) > _TRAIT_TOLERANCE
        return bool(strays.mean() <= _MOST_STRAYING)

    # Confidence rests on the fit of the nearest template,
    rows = np.arange(len(exact.log_support))
    second, first = np.argpartition(exact.log_support, -2, axis=1)[:, -2:].T
    distance = log_distance(exact.correlations[rows, first])
    strays = np.abs(log_distance(pruned.correlations[rows, first]) - distance) > _DISTANCE_TOLERANCE

    # and on the root of the lead over the runner-up.
    lead = np.sqrt(-exact.log_support[rows, second])
    pruned_lead = np.sqrt(-np.partition(pruned.log_support, -2, axis=1)[:, -2])
    close = np.quantile(lead, _CLOSE_CONTESTS)
    is_upset = (lead <= close) & (np.abs(pruned_lead - lead) > _LEAD_TOLERANCE * close)
    is_upset |= (pruned.log_support[rows, first] < 0) & (lead > 0)
    return bool(strays.mean() <= _MOST_STRAYING and is_upset.mean() <= _MOST_UPSET)


def _fit_cells(description: Description, split: Split, seed: int) -> Cells:
    """From a sample of the library that holds none of the probes."""
    library = split.library
    n_classes = len(library.frame)
    n_values = description.of_candidates(split.probes[:1]).size
    n_templates = sample_size(library.n_templates, n_classes, n_values)
    assert split.without is not None
    n_sources = len(split.without) + math.ceil(n_templates * library.n_sources / library.n_templates)
    drawn = library.draw_described(description, n_sources, seed)
    return Cells.fit(drawn.select(~np.isin(drawn.names, split.without)), n_classes, library.n_templates, seed)


def _widened(cells: Cells, view: ChosenView, split: Split) -> Cells | None:
    """The cells at the least width that agrees with the exact search. None if no width that saves time does."""
    assert view.power is not None
    description = split.fit(view.learner).description
    probes = split.with_spare_probes().probes
    rows = description.of_candidates(probes[:: max(1, len(probes) // _CHECKED_PROBES)])
    n_classes = len(split.library.frame)
    powers = (view.power,)

    def support(index: Cells | None) -> Support:
        parts = []
        for part in even_slices(len(rows), 2 * most_probes(n_classes)):
            (sums,) = split.library.fuse(
                description, Query(rows[part], n_classes, powers, split.without, index)
            )
            parts.append(Support.of(sums, view.power))
        return Support.join(parts)

    exact = support(None)
    while cells.width <= _MOST_SEARCHED * len(cells):
        if _agrees(support(cells), exact, view.is_trait):
            return cells
        cells = replace(cells, width=2 * cells.width)
    return None


def _tuned_view(view: ChosenView, split: Split, seed: int, chooses_power: bool) -> ChosenView:
    def with_best_power(cells: Cells | None) -> ChosenView:
        if not chooses_power:
            return view
        return replace(view, power=HeldOutResult.of(view.learner, [split], cells).power)

    if split.library.n_templates >= PRUNED_FROM:
        cells = _fit_cells(split.fit(view.learner).description, split, seed)
        pruned = with_best_power(cells)
        if wide_enough := _widened(cells, pruned, split):
            return replace(pruned, cells=wide_enough)
    return with_best_power(None)


def tune_on_library(design: Design, split: Split, seed: int) -> Design:
    """Suit a design of ``auto``, chosen on a sample, to the whole library that ``split`` probes.

    The best power rises with the number of sources, so a lone view chooses its power again. Several views keep theirs,
    since their weights were chosen with them. In a large library, each view that can be pruned gets an index.
    """
    chooses_power = len(design.views) == 1
    return replace(
        design, views=tuple(_tuned_view(view, split, seed, chooses_power) for view in design.views)
    )
