"""The fused detector on hard hearts, one lead at a time. Parts: leads, rivals, fast, heartless, kinds, status."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.io import loadmat
from scipy.signal import resample_poly

from common import DATA, choose
from dsfusion_core.ecg import Beats, fusion_beats, score_beats
from dsfusion_core.ecg.scoring import Score, pair_up
from dsfusion_core.ecg.status import OK
from dsfusion_core.simulation import coloured_noise, simulated_ecg
from dsfusion_core.statistics.calibration import Reliability
from ecg_data import (
    COLLECTIONS,
    HELD_OUT,
    RATE_HZ,
    LabelledEcg,
    beat_symbols,
    deviation,
    eeg_channels,
    record,
)
from qrs_accuracy import CONDITIONS, detectors, leads_of

HALVES = ("tuning", "held_out")
FAILED_ERROR = 0.1
GOOD_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Outcome:
    """The beats of one lead, or of a record's leads together, and their score."""

    name: str
    beats: Beats
    score: Score


def scored(found: np.ndarray, truth: LabelledEcg, window_s: float = 0.15) -> Score:
    return score_beats(found, truth.beats, truth.rate_hz, truth.ignore, window_s)


def percent(scores: list[Score]) -> str:
    n_reference = sum(score.reference for score in scores)
    n_wrong = sum(score.false + score.missed for score in scores)
    return f"{100 * n_wrong / n_reference:.2f}% of {n_reference:,}" if scores else "none"


def single_leads(title: str, half: str) -> Iterator[tuple[str, np.ndarray, LabelledEcg]]:
    """Every lead of a collection's half. Of the paced record, the first."""
    for name in getattr(COLLECTIONS[title], half):
        truth = record(name)
        for number, lead in enumerate(truth.signals[: 1 if title == "paced" else None]):
            yield f"{name}:{number}", lead, truth


@cache
def outcomes(title: str, half: str) -> list[Outcome]:
    found = []
    for name, lead, truth in single_leads(title, half):
        beats = fusion_beats(lead, truth.rate_hz)
        found.append(Outcome(name, beats, scored(beats.samples, truth, COLLECTIONS[title].window_s)))
    return found


def leads() -> None:
    """The error on the records that the detector was fitted on, on the others, and on both."""
    for title in COLLECTIONS:
        tuning, held_out = ([outcome.score for outcome in outcomes(title, half)] for half in HALVES)
        print(
            f"{title}: fitted {percent(tuning)}; held out {percent(held_out)}; all {percent(tuning + held_out)}"
        )


def rivals() -> None:
    """The other detectors on the held-out leads. One that fails on a lead finds no beats there."""
    warnings.simplefilter("ignore")
    for title, collection in COLLECTIONS.items():
        if title == "MIT-BIH":  # qrs_accuracy.py has those
            continue
        for label, detect in detectors():
            scores = []
            for _, lead, truth in single_leads(title, "held_out"):
                try:
                    found = detect(np.nan_to_num(lead), truth.rate_hz)
                except (ValueError, IndexError):
                    found = np.empty(0)
                scores.append(scored(found, truth, collection.window_s))
            print(f"{title}, {label}: {percent(scores)}", flush=True)


def fast() -> None:
    """One lead of simulated and of held-out hearts, compressed in time, with white noise of 0.3 deviations."""
    random = np.random.default_rng(0)
    for bpm in (20, 25, 300, 400, 500, 600, 700, 800):
        simulated, peaks = simulated_ecg(300, RATE_HZ, random, ectopic_share=0.02)
        hearts = {"simulated": [LabelledEcg(simulated, peaks, np.empty((0, 2)), RATE_HZ)]}
        hearts["MIT-BIH"] = [record(f"mitdb/{name}") for name in HELD_OUT]
        results = []
        for title, sources in hearts.items():
            scores = []
            for source in sources:
                # Five minutes, played at that heart rate and sampled at about 1,000 Hz.
                lead = source.signals[0, : 300 * RATE_HZ]
                beats = source.beats[source.beats < len(lead)]
                speed = bpm / (len(beats) / 5)
                up = round(100 * 1000 / speed / RATE_HZ)
                played = resample_poly(lead, up, 100, padtype="line")
                played += 0.3 * deviation(lead[None])[0] * random.normal(size=len(played))
                rate_hz = RATE_HZ * speed * up / 100
                found = fusion_beats(played, rate_hz).samples
                scores.append(score_beats(found, beats * up / 100, rate_hz, window_s=0.15 / speed))
            results.append(f"{title} {percent(scores)}")
        print(f"{bpm} a minute:", "; ".join(results), flush=True)


def heartless_leads() -> Iterator[tuple[str, np.ndarray, float]]:
    """None of the recorded ones is among those that the detector was fitted on."""
    for values, rate_hz in eeg_channels(tuning=False):
        yield "EEG of eegmat", values, rate_hz
    for path in sorted(DATA.glob("ucddb/*.mat")):
        epochs = next(values for name, values in loadmat(path).items() if not name.startswith("_"))
        yield "EEG of ucddb", epochs[:60].ravel(), 128
    random = np.random.default_rng(0)
    for rate_hz in (128, 250, 360, 500, 1000, 2000):
        times_s = np.arange(120 * rate_hz) / rate_hz
        for colour in ("white", "pink", "brown"):
            yield "noise", coloured_noise(colour, len(times_s), random), rate_hz
        for floor in (0, 0.001, 0.01, 0.1):
            noise = floor * random.normal(size=len(times_s))
            for hz in (50, 60):
                yield "mains hum", np.sin(2 * np.pi * hz * times_s) + noise, rate_hz
            for hz in (0.25, 0.7, 2.5):
                yield "breathing", np.sin(2 * np.pi * hz * times_s) + noise, rate_hz
            for interval_s, width_s in ((1, 0.001), (0.83, 0.002), (0.5, 0.004)):
                is_on = np.arange(len(times_s)) % round(interval_s * rate_hz) < max(
                    round(width_s * rate_hz), 1
                )
                yield "pacing spikes", is_on + noise, rate_hz


def heartless() -> None:
    """The beats that are found in leads with no heart."""
    found: dict[str, list[Beats]] = {}
    for title, lead, rate_hz in heartless_leads():
        found.setdefault(title, []).append(fusion_beats(lead, rate_hz))
    for title, results in found.items():
        counts = [len(beats) for beats in results if len(beats)]
        n_ok = sum(beats.assess().status == OK for beats in results)
        print(f"{title}: {len(counts)} of {len(results)} leads have beats {counts}; {n_ok} are called ok")


def kinds() -> None:
    """The shares of labelled beats that no normal interval starts or ends on, from two leads and from the first."""
    for half in HALVES:
        for n_leads in (2, 1):
            symbols, is_kept, is_usual = [], [], []
            for name in getattr(COLLECTIONS["MIT-BIH"], half):
                truth = record(name)
                beats = fusion_beats(truth.signals[:n_leads], RATE_HZ)
                partners = pair_up(truth.beats.astype(float), beats.samples.astype(float), 0.15 * RATE_HZ)
                ends_normal = np.isfinite(beats.normal_intervals_s)
                is_kept.append((partners >= 0) & (ends_normal | np.roll(ends_normal, -1))[partners])
                is_usual.append((partners >= 0) & beats.is_normal[partners])
                symbols.append(beat_symbols(name))
            symbol, kept, usual = (np.concatenate(parts) for parts in (symbols, is_kept, is_usual))
            is_normal = np.isin(symbol, list("NLR"))
            beside_normal = is_normal & (np.roll(is_normal, 1) | np.roll(is_normal, -1))
            print(
                f"{half}, {n_leads} leads: kept out are {1 - kept[symbol == 'V'].mean():.1%} of ventricular and "
                f"{1 - kept[np.isin(symbol, list('AaJS'))].mean():.1%} of supraventricular premature beats, and "
                f"{1 - kept[beside_normal].mean():.2%} of the normal beats that have a normal neighbour; "
                f"{1 - usual[is_normal].mean():.2%} of all normal beats are not called normal"
            )


def noisy_outcomes(half: str) -> Iterator[Outcome]:
    """MIT-BIH under the noise of ``qrs_accuracy.py``: each lead alone, and both together."""
    for condition in ("white", "bursts", "nstdb"):
        for name in CONDITIONS[condition]:
            if (name in COLLECTIONS["MIT-BIH"].tuning) == (half == "tuning"):
                noisy = leads_of(name, condition)
                for number, chosen in enumerate((*noisy, noisy)):
                    beats = fusion_beats(chosen, RATE_HZ)
                    yield Outcome(f"{name}:{condition}:{number}", beats, scored(beats.samples, record(name)))


def show_status(title: str, found: list[Outcome]) -> None:
    errors = np.array([outcome.score.error for outcome in found])
    is_doubted = np.array([outcome.beats.assess().status != OK for outcome in found])
    confidence, is_false = [], []
    for outcome in found:
        truth = record(outcome.name.split(":")[0])
        # With no reference beats, every detection that is scored at all is false.
        counts = score_beats(outcome.beats.samples, [], truth.rate_hz, truth.ignore).is_false
        confidence.append(outcome.beats.confidence[counts])
        is_false.append(outcome.score.is_false[counts])
    confidences, false = np.concatenate(confidence), np.concatenate(is_false)
    failed, good = errors > FAILED_ERROR, errors < GOOD_ERROR
    print(
        f"{title}: not ok are {is_doubted[failed].sum()} of {failed.sum()} with over 10% error, and "
        f"{is_doubted[good].sum()} of {good.sum()} with under 1%. {np.mean(confidences[false] >= 0.9):.0%} of "
        f"{false.sum():,} false beats have a confidence of 0.9 or more; {np.sum(1 - confidences):,.0f} were "
        f"expected; the calibration error is {Reliability.of(confidences, ~false).error:.4f}"
    )


def status() -> None:
    """Whether the status and the confidence admit the errors."""
    for half in HALVES:
        recorded = [outcome for title in COLLECTIONS for outcome in outcomes(title, half)]
        show_status(f"{half}, as recorded", recorded)
        show_status(f"{half}, with added noise", list(noisy_outcomes(half)))


if __name__ == "__main__":
    choose({part.__name__: part for part in (leads, rivals, fast, heartless, kinds, status)})
