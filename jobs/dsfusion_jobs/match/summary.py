"""What the report needs of the matches, gathered in bounded memory as the batches pass."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsfusion_core.matching import Matches
from dsfusion_core.matching.matches import NO_CHOICE, took_noisy_route
from dsfusion_core.statistics.calibration import Reliability
from dsfusion_jobs.formats.images.block import Block

CANDIDATES_SHOWN = 8
_UNFAMILIAR_KEPT = 48  # to tell how they differ from the templates
_POINTS_DRAWN = 5_000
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


class MatchSummary:
    """Counts, sums and small samples of the matches so far."""

    def __init__(self, coverage: float | None, is_labelled: bool) -> None:
        self.coverage = coverage
        self.is_labelled = is_labelled
        self.n_candidates = 0
        self.n_undecided = 0
        self.n_too_noisy = 0  # for the main route
        self.n_unfamiliar = 0  # unknown, or too noisy
        self.statuses: Counter[str] = Counter()
        self.n_right = 0
        self.n_covered = 0
        self.n_set_members = 0
        self.belief_sum = 0.0
        self.uncertainty_sum = 0.0
        self.confidence_reliability = Reliability.of(np.empty(0), np.empty(0))
        self.belief_reliability = self.confidence_reliability
        self.confusion: Counter[tuple[str, str | None]] = Counter()  # by true and chosen label
        self.least_certain: list[ShownCandidate] = []
        self.unfamiliar: list[ShownCandidate] = []  # an even sample of those
        self.points = pd.DataFrame()  # an even sample of the candidates

    def add(self, block: Block, matches: Matches) -> None:
        """Take in one batch."""
        self.n_candidates += len(block)
        self.n_undecided += int(np.count_nonzero(matches.choice == NO_CHOICE))
        self.belief_sum += float(matches.belief.sum())
        self.uncertainty_sum += float(matches.uncertainty.sum())

        is_right = np.zeros(len(block), bool)
        if self.is_labelled and block.labels is not None:
            is_right = matches.labels == block.labels
            self._score(matches, block.labels, is_right)
        if self.coverage is not None:
            sets = matches.prediction_sets(self.coverage)
            self.n_set_members += int(sets.sum())
            if block.labels is not None:
                self.n_covered += int(sets[block.labels[:, None] == matches.frame].sum())

        self._sample_points(block, matches, is_right)
        self._keep_least_certain(block, matches)
        self._count_unfamiliar(block, matches)

    def results(self) -> dict[str, float | None]:
        """The figures for the run's record. Those that need labels or sets are None without them."""
        has_sets = self.coverage is not None
        return {
            "accuracy": self.n_right / self.n_candidates if self.is_labelled else None,
            "unknown_share": self.statuses["unknown"] / self.n_candidates,
            "mean_belief": self.belief_sum / self.n_candidates,
            "mean_uncertainty": self.uncertainty_sum / self.n_candidates,
            "calibration_error": self.confidence_reliability.error,
            "coverage": self.n_covered / self.n_candidates if has_sets and self.is_labelled else None,
            "mean_set_size": self.n_set_members / self.n_candidates if has_sets else None,
        }

    def _score(self, matches: Matches, truth: np.ndarray, is_right: np.ndarray) -> None:
        decided = matches.choice != NO_CHOICE
        self.n_right += int(is_right.sum())
        self.confusion.update(zip(truth.tolist(), matches.labels.tolist(), strict=True))
        self.confidence_reliability += Reliability.of(matches.confidence, is_right)
        self.belief_reliability += Reliability.of(matches.belief[decided], is_right[decided])

    def _sample_points(self, block: Block, matches: Matches, is_right: np.ndarray) -> None:
        points = pd.DataFrame(
            {
                "draw_order": block.index * _GOLDEN_RATIO % 1,
                "belief": matches.belief,
                "uncertainty": matches.uncertainty,
                "is_right": is_right,
            }
        )
        self.points = pd.concat([self.points, points]).nsmallest(_POINTS_DRAWN, "draw_order")

    def _keep_least_certain(self, block: Block, matches: Matches) -> None:
        choice = matches.choice
        decided = np.flatnonzero(choice != NO_CHOICE)
        by_belief = decided[np.argsort(matches.belief[decided], kind="stable")]
        for row in by_belief[:CANDIDATES_SHOWN]:
            self.least_certain.append(_shown(block, matches, row, int(choice[row])))
        self.least_certain.sort(key=lambda shown: shown.beliefs[0])
        del self.least_certain[CANDIDATES_SHOWN:]

    def _count_unfamiliar(self, block: Block, matches: Matches) -> None:
        status = matches.status
        is_too_noisy = took_noisy_route(matches)
        is_unfamiliar = (status == "unknown") | is_too_noisy
        self.statuses.update(status.tolist())
        self.n_too_noisy += int(is_too_noisy.sum())
        self.n_unfamiliar += int(is_unfamiliar.sum())

        # One that correlates with nothing is shown beside the first classes.
        choice = np.maximum(matches.choice, 0)
        rows = np.flatnonzero(is_unfamiliar)
        for row in rows[np.argsort(block.index[rows] * _GOLDEN_RATIO % 1)[:_UNFAMILIAR_KEPT]]:
            self.unfamiliar.append(_shown(block, matches, row, int(choice[row])))
        self.unfamiliar.sort(key=lambda shown: shown.index * _GOLDEN_RATIO % 1)
        del self.unfamiliar[_UNFAMILIAR_KEPT:]
