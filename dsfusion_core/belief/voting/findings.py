"""What the user is told of the learning: its warnings, and its scores on held-out items."""

import numpy as np

from dsfusion_core.belief.decisions import is_leading
from dsfusion_core.belief.voting.copies import MOST_COMPARED
from dsfusion_core.belief.voting.learning import HeldOut, Learned
from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.statistics.calibration import Reliability

_FEW_SHARED = 0.1  # share of the items; chosen by hand
_FEW_KNOWN = 30
_MOST_ITEMS = 0.7


def _credit(scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A tie among t labels earns 1 / t."""
    leads = is_leading(scores)
    return leads[np.arange(len(truth)), truth] / leads.sum(axis=1)


def reliability(held_out: HeldOut) -> Reliability:
    """Of the leading label's probability."""
    return Reliability.of(held_out.probabilities.max(axis=1), _credit(held_out.probabilities, held_out.truth))


def held_out_scores(held_out: HeldOut | None) -> dict[str, float | None] | None:
    """None without truth."""
    if held_out is None:
        return None
    probabilities, _, truth = held_out
    errors = probabilities - np.eye(probabilities.shape[1])[truth]
    return {
        "items": len(truth),
        "accuracy": float(_credit(probabilities, truth).mean()),
        "calibration_error": reliability(held_out).error,
        "brier": float((errors**2).sum(axis=1).mean()),
    }


def _strangers(learned: Learned) -> np.ndarray:
    """Sources that share no label with any other. Unlike a label's only rule, they vote on most items."""
    census = learned.census
    is_used = census.named > 0
    shares_a_label = (is_used & (is_used.sum(axis=0) > 1)).any(axis=1)
    return ~shares_a_label & (census.n_votes > _MOST_ITEMS * census.n_voted) & shares_a_label.any()


def remarks(learned: Learned, names: np.ndarray, coverage: float | None) -> list[str]:
    """Sentences on what was left out, and on what could not be learned."""
    census = learned.census
    if census.n_unknown and not census.n_known:
        raise InputError("No item of the truth has a vote. Check that both tables name the items alike.")
    n_sources = np.count_nonzero(census.n_votes)
    found = []
    if census.n_repeats:
        found.append(
            f"Left out {many(census.n_repeats, 'vote')} that a source had already given on that item."
        )
    if census.n_changes:
        found.append(
            f"In {many(census.n_changes, 'case')}, a source gave an item another answer too. Its answers share one vote."
        )
    if (strangers := _strangers(learned)).any():
        found.append(
            f"No other source gives the labels that {listing(names[strangers])} gives. "
            "If that column holds no votes, leave it out. Otherwise spell its labels as the others do."
        )
    if census.n_unknown:
        found.append(
            f"The truth has {many(census.n_unknown, 'item')} that no source voted on, which were not used."
        )
    if census.n_shared < _FEW_SHARED * census.n_voted and census.n_known < _FEW_KNOWN:
        cause = "There is only one source" if n_sources == 1 else "Few items have votes from two sources"
        found.append(
            f"{cause}, so accuracies and confidence are assumed, not learned. Give some truth, or have sources overlap."
        )
    if n_sources > MOST_COMPARED:
        found.append(f"Only the {MOST_COMPARED:,} sources with most votes were checked for copying.")
    if not census.n_known:
        found.append(
            "Without truth, an error that most sources share cannot be seen, so confidence may be too high. "
            "Give the true labels of a few hundred items (--truth) to correct that."
        )
    elif census.n_known < _FEW_KNOWN:
        found.append(f"The truth of {many(census.n_known, 'item')} is too little to check the confidence by.")
    if coverage is not None and not learned.trust.calibration.guarantees(coverage):
        found.append(
            "There is too little truth to guarantee the coverage. The sets are only as reliable as the confidence."
        )
    return found
