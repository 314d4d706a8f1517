"""Decide on the whole library what a sample cannot: the power, and whether and how widely to search by an index."""

import math
from dataclasses import replace

import numpy as np

from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.search.agreement import CONFIDENCE_TOLERANCE
from dsfusion_core.matching.search.cells import Cells, sample_size
from dsfusion_core.matching.trust.confidence import Confidence
from dsfusion_core.matching.trust.examples import Clues
from dsfusion_core.matching.tuning.damaged import Probes, match_probes
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split

PRUNED_FROM = 50_000
"""Templates. In a smaller library, an index saves little of a run's time."""

# A width is taken if all but one of about this many probes keep the label and the confidence of the exact search.
_CHECKED_PROBES = 375
_MOST_DISAGREEING = 1
_MOST_SEARCHED = 0.25  # share of the cells; a wider search is hardly faster than the exact one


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


def tune_on_library(design: Design, split: Split, seed: int, may_prune: bool = True) -> Design:
    """Suit a design of ``auto``, chosen on a sample, to the whole library that ``split`` probes.

    In a large library, each view gets an index. The best power rises with the number of sources, so a lone view
    chooses its power again. Several views keep theirs, since their weights were chosen with them.
    """
    views = []
    for view in design.views:
        cells = None
        if may_prune and split.library.n_templates >= PRUNED_FROM:
            cells = _fit_cells(split.fit(view.learner).description, split, seed)
        power = view.power
        if len(design.views) == 1:
            power = HeldOutResult.of(view.learner, [split], cells).power
        views.append(replace(view, power=power, cells=cells))
    return replace(design, views=tuple(views))


def _twice_as_wide(view: ChosenView) -> ChosenView:
    if view.cells is None or 2 * view.cells.width > _MOST_SEARCHED * len(view.cells):
        return replace(view, cells=None)
    return replace(view, cells=replace(view.cells, width=2 * view.cells.width))


def wide_enough(design: Design, split: Split, confidence: Confidence, seed: int) -> Design:
    """The design itself if its search agrees with the exact one; or else the narrowest that does, which may be exact."""
    if not design.is_pruned:
        return design
    whole = split.with_spare_probes()
    step = max(1, len(whole.probes) // _CHECKED_PROBES)
    probes = Probes(whole.probes[::step], whole.truth[::step])
    appearance = design.measure_appearance(probes.arrays)

    def answers(tried: Design) -> tuple[np.ndarray, np.ndarray]:
        support = match_probes(tried, split, probes)
        clues = Clues(support.log_support, support.correlations, appearance)
        return clues.chosen, confidence(clues)

    exact_views = tuple(replace(view, cells=None) for view in design.views)
    exact_classes, exact_confidences = answers(replace(design, views=exact_views))
    while design.is_pruned:
        classes, confidences = answers(design)
        disagrees = (classes != exact_classes) | (
            np.abs(confidences - exact_confidences) > CONFIDENCE_TOLERANCE
        )
        if np.count_nonzero(disagrees) <= _MOST_DISAGREEING:
            return design
        design = replace(design, views=tuple(map(_twice_as_wide, design.views)))
    return tune_on_library(design, split, seed, may_prune=False)
