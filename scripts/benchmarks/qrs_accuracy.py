"""Errors of the detectors and of their peers. Parts: fusion, peers, invariance, others, paper."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import edfio
import numpy as np
import wfdb
from scipy.io import loadmat
from scipy.signal import resample_poly

from common import DATA, choose
from dsfusion_core.ecg import fusion_beats, pan_tompkins, paper_beats, score_beats
from ecg_data import HELD_OUT, RATE_HZ, TUNING, record, with_bursts, with_white_noise

STRESS = ["nstdb/118e00", "nstdb/118e06", "nstdb/118e12"]
NAMES = [f"mitdb/{name}" for name in TUNING + HELD_OUT]
CONDITIONS = {"clean": NAMES, "white": NAMES, "bursts": NAMES, "nstdb": STRESS}


def leads_of(name: str, condition: str) -> np.ndarray:
    """A record's leads, with the condition's noise."""
    leads = record(name).signals
    if condition == "white":
        return with_white_noise(leads, NAMES.index(name))
    return with_bursts(leads) if condition == "bursts" else leads


def errors(name: str, found: np.ndarray) -> np.ndarray:
    """Two counts that add over records: false plus missed beats, and reference beats."""
    score = score_beats(found, record(name).beats, RATE_HZ, record(name).ignore)
    return np.array([score.false + score.missed, score.reference])


def percent(counts: list[np.ndarray]) -> str:
    wrong, total = np.sum(counts, axis=0)
    return f"{100 * wrong / total:.2f}%"


def each(work: Callable, names: list[str]) -> list:
    """The work's result for each record, on all the cores."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(work, names))


@dataclass(frozen=True, eq=False)
class FusedOutcome:
    """What the fused detector gave for one record."""

    counts: np.ndarray  # as from errors()
    belief: np.ndarray
    is_false: np.ndarray


def fused(condition: str, name: str) -> FusedOutcome:
    beats = fusion_beats(leads_of(name, condition), RATE_HZ)
    score = score_beats(beats.samples, record(name).beats, RATE_HZ, record(name).ignore)
    return FusedOutcome(errors(name, beats.samples), beats.belief, score.is_false)


def fusion() -> None:
    """The fused detector's error in each condition, and whether its false beats are the least believed."""
    for condition, names in CONDITIONS.items():
        outcomes = each(partial(fused, condition), names)
        counts = [outcome.counts for outcome in outcomes]
        error = percent(counts)
        if names is NAMES:
            error += f" (tuning {percent(counts[: len(TUNING)])}, held out {percent(counts[len(TUNING) :])})"
        belief = np.concatenate([outcome.belief for outcome in outcomes])
        is_false = np.concatenate([outcome.is_false for outcome in outcomes])
        share = is_false[belief <= np.quantile(belief, 0.1)].sum() / is_false.sum()
        print(
            f"{condition}: {error}; the least believed tenth holds {share:.0%} of {is_false.sum()} false beats"
        )


def with_neurokit(lead: np.ndarray, rate_hz: float) -> np.ndarray:
    """NeuroKit2's default cleaning and detection."""
    import neurokit2

    return neurokit2.ecg_findpeaks(neurokit2.ecg_clean(lead, rate_hz), rate_hz)["ECG_R_Peaks"]


def detectors() -> Iterator[tuple[str, Callable]]:
    """The detectors that read one lead, by name. Each takes the lead and its rate."""
    import sleepecg
    from wfdb.processing import xqrs_detect

    yield "pan-tompkins", pan_tompkins
    yield "sleepecg", sleepecg.detect_heartbeats
    yield "NeuroKit2", with_neurokit
    yield "XQRS", partial(xqrs_detect, verbose=False)


def rivals(condition: str, name: str) -> dict[str, list[np.ndarray]]:
    """Each other detector's errors on each lead of a record. The paper's method reads both at once."""
    warnings.simplefilter("ignore")
    leads = leads_of(name, condition)
    found = {label: [errors(name, detect(lead, RATE_HZ)) for lead in leads] for label, detect in detectors()}
    return found | {"paper": [errors(name, paper_beats(leads, RATE_HZ).samples)]}


def peers() -> None:
    """The other detectors, on the first lead and on whichever turned out better."""
    for condition, names in CONDITIONS.items():
        results = each(partial(rivals, condition), names)
        for label in results[0]:
            first = [result[label][0] for result in results]
            better = [min(result[label], key=lambda counts: counts[0]) for result in results]
            print(
                f"{condition}, {label}: first lead {percent(first)}, better lead of each record {percent(better)}",
                flush=True,
            )


def changed(name: str) -> dict[str, np.ndarray]:
    """The errors on a record in another polarity, unit or rate."""
    leads = record(name).signals
    variants = {"original": (leads, 360), "inverted": (-leads, 360), "rescaled": (1000 * leads + 1024, 360)}
    variants |= {
        f"{rate} Hz": (resample_poly(leads, rate, 360, axis=1, padtype="line"), rate)
        for rate in (100, 128, 200, 1000)
    }
    return {
        label: errors(name, fusion_beats(x, rate).samples * 360 / rate)
        for label, (x, rate) in variants.items()
    }


def invariance() -> None:
    """Polarity, unit and rate should not change the error."""
    results = each(changed, NAMES)
    print("; ".join(f"{label} {percent([result[label] for result in results])}" for label in results[0]))


def others() -> None:
    """Databases that the detector was not fitted on."""
    ludb_rate_hz = 500
    margin = round(0.15 * ludb_rate_hz)
    for name in range(1, 6):
        leads = wfdb.rdrecord(DATA / f"ludb/{name}").p_signal.T
        labels = wfdb.rdann(str(DATA / f"ludb/{name}"), "ii")
        truth = labels.sample[np.array(labels.symbol) == "N"]
        found = fusion_beats(leads, ludb_rate_hz).samples
        in_labelled_span = (found > truth[0] - margin) & (found < truth[-1] + margin)
        score = score_beats(found[in_labelled_span], truth, ludb_rate_hz)
        print(f"ludb/{name}: {score.reference} labelled, {score.missed} missed, {score.false} false")
    import sleepecg

    for path in sorted(DATA.glob("eegmat/*.edf")):
        lead = edfio.read_edf(path).get_signal("ECG ECG").data
        print(
            f"{path.stem}: {len(fusion_beats(lead, 500))} beats; sleepecg {len(sleepecg.detect_heartbeats(lead, 500))}"
        )


def paper() -> None:
    """The paper's method: how it errs on MIT-BIH, and its own study under noise."""
    scores = [
        score_beats(paper_beats(truth.signals, RATE_HZ).samples, truth.beats, RATE_HZ, truth.ignore)
        for truth in map(record, NAMES)
    ]
    print(
        f"MIT-BIH: {sum(score.false for score in scores)} false, {sum(score.missed for score in scores)} missed"
    )

    # nsrdb has no labels here: the reference is what Pan-Tompkins finds in the clean first lead.
    leads = loadmat(DATA / "nsrdb/16265_130min.mat")["val"][:, : 30 * 60 * 128].astype(float)
    reference = pan_tompkins(leads[0], 128)
    print(f"{len(reference)} reference beats")
    for deviations in ((0, 0), (1, 0), (2, 0), (4, 0), (1.5, 1.5), (3, 3)):
        noise = np.random.default_rng(0).normal(size=leads.shape) * leads.std(axis=1, keepdims=True)
        noise[:, : 30 * 128] = 0  # the templates are learned from a clean start
        noisy = leads + noise * np.array(deviations)[:, None]
        found = {f"Pan-Tompkins on lead {k + 1}": pan_tompkins(noisy[k], 128) for k in range(2)}
        found |= {"paper": paper_beats(noisy, 128).samples, "fusion": fusion_beats(noisy, 128).samples}
        print(
            deviations,
            "; ".join(f"{label} {score_beats(at, reference, 128).error:.1%}" for label, at in found.items()),
        )


if __name__ == "__main__":
    choose({part.__name__: part for part in (fusion, peers, invariance, others, paper)})
