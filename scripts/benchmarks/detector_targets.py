"""From an example of ``detector_examples.py`` to what the networks read and what they should answer."""

import numpy as np

from detector_examples import Example, example
from dsfusion_core.ecg.candidates import find_candidates
from dsfusion_core.ecg.leads import bridged
from dsfusion_core.ecg.measures import measure_candidates
from dsfusion_core.ecg.network import MEAN_REACHES
from dsfusion_core.ecg.scoring import WINDOW_S, pair_up
from dsfusion_core.ecg.verdicts import circumstances, judge_candidates
from dsfusion_core.ecg.working import WorkingLeads, at_working_rate, undecimated, without_spikes

Columns = dict[str, np.ndarray]
"""Named arrays with a row for each candidate."""

BEAT_REACH_S = 0.12  # the nearest candidate within this of a beat is that beat; chosen by hand
PADDING = max(MEAN_REACHES)  # empty rows, which keep one example out of the next one's sight


def working_leads(made: Example) -> WorkingLeads:
    signals, dead = bridged(made.ecg.signals, made.ecg.rate_hz)
    return at_working_rate(without_spikes(signals, made.ecg.rate_hz), dead, made.ecg.rate_hz)


def nearest(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted sample, the position of the nearest among the sorted known ones, and its distance."""
    positions = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
    return positions, np.abs(known[positions] - wanted)


def is_scored(samples: np.ndarray, made: Example) -> np.ndarray:
    return ~((samples[:, None] > made.ecg.ignore[:, 0]) & (samples[:, None] < made.ecg.ignore[:, 1])).any(
        axis=1
    )


def evidence_targets(n_leads: int, number: int) -> Columns | None:
    """The measures, and whether each lead is ``present``, each candidate a ``beat``, and whether it ``counts``."""
    made = example("evidence", n_leads, number)
    leads = working_leads(made)
    candidates = find_candidates(leads)
    if candidates is None:
        return None
    samples = undecimated(candidates.samples, leads.step)
    present = made.present[:, samples]
    has_ecg = present.any(axis=0)

    # A candidate beside a beat's own is neither right nor wrong.
    reach = BEAT_REACH_S * made.ecg.rate_hz
    positions, distances = nearest(samples, made.ecg.beats)
    is_beat = np.isin(np.arange(len(samples)), positions[distances < reach])
    is_far = nearest(made.ecg.beats, samples)[1] > reach
    columns = {
        "measures": measure_candidates(leads, candidates).swapaxes(0, 1),
        "present": present.T,
        "beat": is_beat & has_ecg,
        "counts": ~has_ecg | ((is_beat | is_far) & is_scored(samples, made)),
        "is_real": np.ones(len(samples)),
    }
    return {
        name: np.concatenate([values, np.zeros((PADDING, *values.shape[1:]))], dtype=np.float16)
        for name, values in columns.items()
    }


def mistake_targets(n_leads: int, number: int) -> Columns | None:
    """The circumstances of each verdict, and whether it is a false beat or the nearest to a missed one."""
    made = example("mistakes", n_leads, number)
    leads = working_leads(made)
    verdicts = judge_candidates(leads)
    if verdicts is None or not verdicts.is_beat.any():
        return None
    samples = undecimated(verdicts.samples, leads.step)
    truth = made.ecg.beats[(made.ecg.beats >= 0) & (made.ecg.beats < made.present.shape[1])]
    truth = truth[made.present.any(axis=0)[truth.astype(int)]].astype(float)

    partners = pair_up(samples[verdicts.is_beat].astype(float), truth, WINDOW_S * made.ecg.rate_hz)
    is_wrong = np.zeros(len(samples), np.float32)
    is_wrong[verdicts.is_beat] = partners < 0
    rejected = np.flatnonzero(~verdicts.is_beat)
    if len(rejected):
        missed = np.delete(truth, partners[partners >= 0])
        is_wrong[rejected[nearest(samples[rejected], missed)[0]]] = 1
    counts = verdicts.evidence.speaks.any(axis=0) & is_scored(samples, made)
    return {"circumstances": circumstances(verdicts)[counts], "is_wrong": is_wrong[counts]}
