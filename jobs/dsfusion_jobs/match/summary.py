"""What the report needs of the matches, in bounded memory. Summaries add, so ``treeReduce`` fuses them."""

from collections import Counter
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from dsfusion_core.matching import Matches
from dsfusion_core.matching.matches import NO_CHOICE, are_copies, took_noisy_route
from dsfusion_core.statistics.calibration import Reliability
from dsfusion_jobs.formats.images.block import Block

CANDIDATES_SHOWN = 8
_UNFAMILIAR_KEPT = 48  # to tell how they differ from the templates
_POINTS_DRAWN = 5_000
_LEAST_VALUES_TO_COPY = 8  # shorter arrays correlate perfectly by chance
_GOLDEN_RATIO = 0.6180339887498949  # its multiples, modulo 1, spread any run of indices evenly


@dataclass(frozen=True)
class ShownCandidate:
    """A candidate that the report draws, with its two most believed classes and the belief in each."""

    index: int
    name: str
    truth: str | None
    array: np.ndarray
    classes: tuple[int, int]
    beliefs: tuple[float, float]


def _shown(block: Block, matches: Matches, row: int, chosen: int) -> ShownCandidate:
    beliefs = matches.masses[row, :-1]
    by_belief = np.argsort(-beliefs, kind="stable")
    runner_up = int(by_belief[by_belief != chosen][0])
    return ShownCandidate(
        index=int(block.index[row]),
        name=str(block.index[row] if block.names is None else block.names[row]),
        truth=None if block.labels is None else str(block.labels[row]),
        array=block.arrays[row].copy(),
        classes=(chosen, runner_up),
        beliefs=(float(beliefs[chosen]), float(beliefs[runner_up])),
    )


def draw_order(index: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each candidate. Those with the lowest numbers are an even sample."""
    return index * _GOLDEN_RATIO % 1


def _least_certain(block: Block, matches: Matches, choice: np.ndarray) -> list[ShownCandidate]:
    decided = np.flatnonzero(choice != NO_CHOICE)
    by_belief = decided[np.argsort(matches.belief[decided], kind="stable")]
    return [_shown(block, matches, row, int(choice[row])) for row in by_belief[:CANDIDATES_SHOWN]]


def _unfamiliar(block: Block, matches: Matches, choice: np.ndarray, rows: np.ndarray) -> list[ShownCandidate]:
    """One that correlates with nothing is shown beside the first classes."""
    drawn = rows[np.argsort(draw_order(block.index[rows]))[:_UNFAMILIAR_KEPT]]
    return [_shown(block, matches, row, max(int(choice[row]), 0)) for row in drawn]


@dataclass(frozen=True, eq=False)
class Totals:
    """Counts and sums over some candidates. Every field adds."""

    n_candidates: int
    n_undecided: int
    n_too_noisy: int  # for the main route
    n_unfamiliar: int  # unknown, or too noisy
    n_copies: int  # of a template
    n_right: int
    n_covered: int
    n_set_members: int
    belief_sum: float
    uncertainty_sum: float
    statuses: Counter[str]
    confusion: Counter[tuple[str, str | None]]  # by true and chosen label
    confidence_reliability: Reliability
    belief_reliability: Reliability

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class MatchSummary:
    """Totals and small samples of some matches. ``a + b`` is the same in any order.

    ``unfamiliar`` and ``points`` are even samples, of the unfamiliar candidates and of all.
    """

    has_sets: bool
    is_labelled: bool
    totals: Totals
    least_certain: list[ShownCandidate]
    unfamiliar: list[ShownCandidate]
    points: pd.DataFrame

    @classmethod
    def of(cls, block: Block, matches: Matches, coverage: float | None, is_labelled: bool) -> Self:
        """Of one batch."""
        choice = matches.choice
        labels = matches.labels
        belief = matches.belief
        status = matches.status
        is_too_noisy = took_noisy_route(matches)
        is_unfamiliar = (status == "unknown") | is_too_noisy

        # Without true labels, no candidate is scored.
        truth = block.labels if is_labelled else None
        is_right = np.zeros(len(block), bool) if truth is None else labels == truth
        is_scored = (choice != NO_CHOICE) & (truth is not None)
        confusion = [] if truth is None else zip(truth.tolist(), labels.tolist(), strict=True)
        confidence = np.full(len(block), np.nan) if truth is None else matches.confidence
        n_set_members = n_covered = 0
        if coverage is not None:
            sets = matches.prediction_sets(coverage)
            n_set_members = int(sets.sum())
            n_covered = 0 if truth is None else int(sets[truth[:, None] == matches.frame].sum())

        totals = Totals(
            n_candidates=len(block),
            n_undecided=int(np.count_nonzero(choice == NO_CHOICE)),
            n_too_noisy=int(is_too_noisy.sum()),
            n_unfamiliar=int(is_unfamiliar.sum()),
            n_copies=int(are_copies(matches).sum()) if block.arrays[0].size >= _LEAST_VALUES_TO_COPY else 0,
            n_right=int(is_right.sum()),
            n_covered=n_covered,
            n_set_members=n_set_members,
            belief_sum=float(belief.sum()),
            uncertainty_sum=float(matches.uncertainty.sum()),
            statuses=Counter(status.tolist()),
            confusion=Counter(confusion),
            confidence_reliability=Reliability.of(confidence, is_right),
            belief_reliability=Reliability.of(belief[is_scored], is_right[is_scored]),
        )
        points = pd.DataFrame(
            {
                "draw_order": draw_order(block.index),
                "belief": belief,
                "uncertainty": matches.uncertainty,
                "is_right": is_right,
            }
        )
        return cls(
            coverage is not None,
            is_labelled,
            totals,
            _least_certain(block, matches, choice),
            _unfamiliar(block, matches, choice, np.flatnonzero(is_unfamiliar)),
            points.nsmallest(_POINTS_DRAWN, "draw_order"),
        )

    def __add__(self, other: Self) -> Self:
        least_certain = sorted(
            self.least_certain + other.least_certain, key=lambda shown: (shown.beliefs[0], shown.index)
        )
        unfamiliar = sorted(
            self.unfamiliar + other.unfamiliar, key=lambda shown: shown.index * _GOLDEN_RATIO % 1
        )
        return type(self)(
            self.has_sets,
            self.is_labelled,
            self.totals + other.totals,
            least_certain[:CANDIDATES_SHOWN],
            unfamiliar[:_UNFAMILIAR_KEPT],
            pd.concat([self.points, other.points]).nsmallest(_POINTS_DRAWN, "draw_order"),
        )

    def results(self) -> dict[str, float | None]:
        """The figures for the run's record. Those that need labels or sets are None without them."""
        totals = self.totals
        count = totals.n_candidates
        return {
            "accuracy": totals.n_right / count if self.is_labelled else None,
            "unknown_share": totals.statuses["unknown"] / count,
            "mean_belief": totals.belief_sum / count,
            "mean_uncertainty": totals.uncertainty_sum / count,
            "calibration_error": totals.confidence_reliability.error,
            "coverage": totals.n_covered / count if self.has_sets and self.is_labelled else None,
            "mean_set_size": totals.n_set_members / count if self.has_sets else None,
        }
