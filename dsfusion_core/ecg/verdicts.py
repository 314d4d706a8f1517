"""Which candidates are beats, by the leads and the rhythm, and the chance that each verdict is wrong.

Times are on the clock of one time scale. The constants were chosen by hand.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from dsfusion_core.ecg.candidates import find_candidates
from dsfusion_core.ecg.evidence import PRIOR_LOG_ODDS, LeadEvidence, weigh_leads
from dsfusion_core.ecg.leads import share_dead
from dsfusion_core.ecg.measures import QRS_REACH_S, measure_candidates
from dsfusion_core.ecg.network import read_verdicts
from dsfusion_core.ecg.rhythm import LONGEST_INTERVAL_S, rhythm_weights
from dsfusion_core.ecg.running import running_quantile
from dsfusion_core.ecg.working import WorkingLeads

_MOST_DEAD_SHARE = 0.3  # of a candidate's QRS complex, for a lead to speak on it
_HOPELESS_LOG_ODDS = -7.0  # which no rhythm can make up for
_WIDEST_BEAT_S = 0.17
_TWIN_LOG_ODDS = 2.0  # which the stronger part must reach
_ROUNDING = 1e-9

# What the chance of a mistake is judged from.
_CANDIDATES_IN_DOUBT = (9, 61)  # the widths of two running means
_BEATS_IN_INTERVAL = 9
_BEATS_IN_IRREGULARITY = 21
_LEAST_IRREGULARITY = 0.02
_LOG_ODDS_UNIT = 5.0

# Guesswork is where most of this many beats have over this chance of a mistake, at under this quality.
_BEATS_IN_GUESSWORK = 13
_GUESS_MISTAKE = 0.15
_GUESS_QUALITY = 0.55
_SURE_MISTAKE = 0.03  # a beat under this stays even there
# A beat this bad is a guess whatever its neighbours are.
_LONE_GUESS_MISTAKE = 0.3
_LONE_GUESS_QUALITY = 0.4


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The candidates of one block. Arrays have the shape (n_candidates,)."""

    samples: np.ndarray  # at the working rate
    times_s: np.ndarray
    evidence: LeadEvidence
    rhythm: np.ndarray  # its weight of evidence, with the prior
    is_beat: np.ndarray


def _is_twin(times_s: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Whether each candidate is only another part of a wide beat, whose stronger part is next to it."""
    is_pair = (np.diff(times_s) < _WIDEST_BEAT_S) & (np.maximum(log_odds[1:], log_odds[:-1]) > _TWIN_LOG_ODDS)
    later_is_stronger = log_odds[1:] > log_odds[:-1]
    return np.r_[is_pair & later_is_stronger, False] | np.r_[False, is_pair & ~later_is_stronger]


def judge_candidates(leads: WorkingLeads) -> Verdicts | None:
    """Find the candidates, and weigh the leads and the rhythm on each. None if nothing stands out."""
    candidates = find_candidates(leads)
    if candidates is None:
        return None
    samples = candidates.samples
    times_s = samples / leads.rate_hz
    reach = round(QRS_REACH_S * leads.rate_hz)
    alive = share_dead(~leads.alive, samples - reach, samples + reach) < _MOST_DEAD_SHARE
    evidence = weigh_leads(measure_candidates(leads, candidates), alive, times_s)

    # Rhythm is one more source, which also carries the prior.
    log_odds = evidence.log_odds
    is_possible = evidence.speaks.any(axis=0) & (log_odds > _HOPELESS_LOG_ODDS) & ~_is_twin(times_s, log_odds)
    rhythm = np.full(len(samples), PRIOR_LOG_ODDS)
    rhythm[is_possible] += rhythm_weights(times_s[is_possible], log_odds[is_possible])
    is_beat = is_possible & (evidence.weights.sum(axis=0) + rhythm > _ROUNDING)
    return Verdicts(samples, times_s, evidence, rhythm, is_beat)


def circumstances(verdicts: Verdicts) -> np.ndarray:
    """What bears on whether each verdict is right, of shape (n_candidates, n_circumstances). It needs a beat."""
    times_s, evidence = verdicts.times_s, verdicts.evidence
    log_odds = evidence.log_odds
    margin = evidence.weights.sum(axis=0) + verdicts.rhythm

    # The waits from the beat before and to the beat after, in seconds and in usual intervals.
    beats_s = np.r_[-np.inf, times_s[verdicts.is_beat], np.inf]
    since_s = (times_s - beats_s[np.searchsorted(beats_s, times_s) - 1]).clip(max=LONGEST_INTERVAL_S)
    until_s = (beats_s[np.searchsorted(beats_s, times_s, "right")] - times_s).clip(max=LONGEST_INTERVAL_S)
    log_intervals = np.log(since_s[verdicts.is_beat])
    log_usual = np.interp(times_s, beats_s[1:-1], running_quantile(log_intervals, _BEATS_IN_INTERVAL, 0.5))

    # Errors make a rhythm look irregular, so a steady one vouches for its beats.
    changes = np.abs(np.diff(log_intervals, prepend=log_intervals[0]))
    irregularity = np.interp(times_s, beats_s[1:-1], running_quantile(changes, _BEATS_IN_IRREGULARITY, 0.5))

    # How often the leads are undecided, or are overruled, near the candidate.
    doubt = expit(np.where(verdicts.is_beat, -log_odds, log_odds)) * evidence.speaks.any(axis=0)
    doubt[_is_twin(times_s, log_odds)] = 0
    doubts = [np.log(uniform_filter1d(doubt, width).clip(1e-4)) / 4 + 1 for width in _CANDIDATES_IN_DOUBT]
    columns = [
        2 * verdicts.is_beat - 1,
        np.arcsinh(margin / _LOG_ODDS_UNIT),
        np.arcsinh(log_odds / _LOG_ODDS_UNIT),
        evidence.quality.max(axis=0),
        np.log(since_s) - log_usual,
        np.log(until_s) - log_usual,
        log_usual,
        np.log(irregularity + _LEAST_IRREGULARITY) + 2,
        *doubts,
    ]
    return np.stack(columns, axis=1, dtype=np.float32)


def chance_of_mistake(verdicts: Verdicts) -> np.ndarray:
    """For a beat, the chance that it is false. For another candidate, the chance that it is a missed beat."""
    return expit(read_verdicts(circumstances(verdicts)).astype(float)) * verdicts.evidence.speaks.any(axis=0)


def without_guesswork(verdicts: Verdicts, mistakes: np.ndarray) -> tuple[Verdicts, np.ndarray]:
    """Withdraw the unsure beats where no lead is clear, and give the chances of a mistake after that.

    Beside a good ECG, noise can pass for a drowned one, and rhythm then strings its bumps together.
    """
    beats = np.flatnonzero(verdicts.is_beat)
    quality = verdicts.evidence.quality[:, beats].max(axis=0)
    is_unsure = (mistakes[beats] > _GUESS_MISTAKE) & (quality < _GUESS_QUALITY)
    is_among_unsure = running_quantile(is_unsure.astype(float), _BEATS_IN_GUESSWORK, 0.5) > 0
    is_guess = is_among_unsure & (mistakes[beats] > _SURE_MISTAKE)
    is_guess |= (mistakes[beats] > _LONE_GUESS_MISTAKE) & (quality < _LONE_GUESS_QUALITY)

    is_beat = verdicts.is_beat.copy()
    is_beat[beats[is_guess]] = False
    return replace(verdicts, is_beat=is_beat), np.where(is_beat == verdicts.is_beat, mistakes, 1 - mistakes)
