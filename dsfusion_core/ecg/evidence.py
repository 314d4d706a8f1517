"""From the leads' measures to masses on {beat, no beat}.

For each lead and candidate, the network gives a weight of evidence, the chance that the lead holds an ECG
at all, and the lead's quality. A weight w stands for the mass 1 - exp(-|w|): on "beat" if w is positive,
else on "no beat". The mass is discounted by the chance that the lead holds an ECG.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.ecg.network import read_lead
from dsfusion_core.foundation.compiled import compiled

# These were chosen by hand. The network is fitted with the first two, so a change needs a new fit.
MOST_RELIABILITY = 0.9999  # under 1, so that no lead is ever certain
PRIOR_LOG_ODDS = -1.0  # that a candidate is a beat, before any evidence
_INDEPENDENT_LEADS = 2  # many leads view one heart, so together they count for no more than this

_MOST_PRESENCE_LOG_ODDS = 4
_SWITCH_COST = 8.0  # in log-odds times seconds: two seconds of a clear ECG
# One beat in each stretch must reach both of these.
_CLEAR_LOG_ODDS = 3.0
_CLEAR_PRESENCE_LOG_ODDS = 5.0
# A candidate speaks for the time since the one before it.
_FIRST_GAP_S = 0.3
_LONGEST_GAP_S = 1.0


@dataclass(frozen=True, eq=False)
class LeadEvidence:
    """What the leads say, in arrays of shape (n_leads, n_candidates). Where a lead abstains, all are 0."""

    speaks: np.ndarray
    weights: np.ndarray
    quality: np.ndarray  # from 0 to 1: how surely the lead alone shows the beats there

    @property
    def log_odds(self) -> np.ndarray:
        """That each candidate is a beat, by all the leads."""
        return self.weights.sum(axis=0) + PRIOR_LOG_ODDS


def discounted(weights: np.ndarray, reliability: np.ndarray) -> np.ndarray:
    """Signed weights of evidence, after the mass 1 - exp(-|weight|) is multiplied by the reliability."""
    return -np.sign(weights) * np.log1p(reliability * np.expm1(-np.abs(weights)))


def fused_masses(weights: np.ndarray) -> np.ndarray:
    """Dempster's rule over weights of shape (n_sources, n_beats).

    The result has the shape (n_beats, 2): the mass on "beat", and that on the whole frame.
    """
    for_beat = weights.clip(0).sum(axis=0)
    against_beat = -weights.clip(max=0).sum(axis=0)
    masses = SingletonEvidence.from_support(np.stack([for_beat, against_beat], axis=-1)).masses()
    return masses[:, [0, -1]]


@compiled
def _best_stretches(evidence: np.ndarray) -> np.ndarray:
    """Mark the stretches that hold the most evidence, where each start and stop costs ``_SWITCH_COST``.

    This is Viterbi's algorithm with two states, inside a stretch and outside.
    """
    # Forward: by how much the best path that ends inside beats the best that ends outside.
    advantage = np.empty(len(evidence))
    latest = 0.0
    for k in range(len(evidence)):
        latest = min(max(latest, -_SWITCH_COST), _SWITCH_COST) + evidence[k]
        advantage[k] = latest

    # Backward: the state changes only where that is worth its cost.
    inside = np.empty(len(evidence), np.bool_)
    is_inside = latest > 0
    for k in range(len(evidence) - 1, -1, -1):
        if abs(advantage[k]) > _SWITCH_COST:
            is_inside = advantage[k] > 0
        inside[k] = is_inside
    return inside


def _holds_ecg(presence_log_odds: np.ndarray, alive: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Whether each lead is within a stretch of ECG at each candidate."""
    gaps_s = np.diff(times_s, prepend=times_s[0] - _FIRST_GAP_S).clip(max=_LONGEST_GAP_S)
    evidence = presence_log_odds.clip(-_MOST_PRESENCE_LOG_ODDS, _MOST_PRESENCE_LOG_ODDS) * alive * gaps_s
    return alive & np.array([_best_stretches(row) for row in evidence])


def _shares_stretch_with_clear_beat(speaks: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """For each candidate, whether its unbroken stretch of ECG holds a beat that is beyond doubt."""
    stretch_numbers = np.cumsum(np.diff(speaks.any(axis=0), prepend=False))
    return np.bincount(stretch_numbers, is_clear)[stretch_numbers] > 0


def weigh_leads(measures: np.ndarray, alive: np.ndarray, times_s: np.ndarray) -> LeadEvidence:
    """The evidence in measures of shape (n_leads, n_candidates, n_measures). ``alive`` lacks the last axis."""
    outputs = np.array([read_lead(of_lead) for of_lead in measures], float)
    raw_weights, presence_log_odds, quality_log_odds = np.moveaxis(outputs, 2, 0)

    # A lead that holds no ECG abstains, however much a bump in it looks like a beat.
    speaks = _holds_ecg(presence_log_odds, alive, times_s)
    reliability = MOST_RELIABILITY * expit(presence_log_odds) * speaks
    share = _INDEPENDENT_LEADS / np.maximum(speaks.sum(axis=0), _INDEPENDENT_LEADS)
    weights = share * discounted(raw_weights, reliability)

    # So do all leads in a stretch with no clear beat, where rhythm alone could string a few bumps together.
    is_clear = weights.sum(axis=0) + PRIOR_LOG_ODDS > _CLEAR_LOG_ODDS
    is_clear &= (presence_log_odds * speaks).sum(axis=0) > _CLEAR_PRESENCE_LOG_ODDS
    speaks &= _shares_stretch_with_clear_beat(speaks, is_clear)
    return LeadEvidence(speaks, weights * speaks, expit(quality_log_odds) * speaks)
