"""The three simulations on Spark. Trials are dealt out in lots, and only sums leave the executors."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, cast

import numpy as np
from pyspark import RDD
from scipy.stats import mannwhitneyu

from dsfusion_core.ecg.leads import check_rate
from dsfusion_core.foundation.spans import Span
from dsfusion_core.simulation import jitter
from dsfusion_core.simulation.jitter import Design, Window
from dsfusion_core.simulation.summaries import Exact, ratio, stratum, trial_sums
from dsfusion_jobs.formats.recordings.channels import ecg_leads
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.inputs.entries import Entry
from dsfusion_jobs.inputs.pieces import Piece, at_one_rate
from dsfusion_jobs.runtime.tasks import map_capped

TOO_SHORT = "a record shorter than the window"
_LOT = 25
SIGNIFICANCE = 0.05


@dataclass(frozen=True, eq=False)
class Case:
    """A window of a recording, or why there is none."""

    entry: Entry
    minutes: float
    window: Window | str
    notes: list[str]

    @property
    def ready(self) -> Window:
        return cast(Window, self.window)


def cut(entry: Entry, recording: Recording, minutes: list[float], leads: list[str] | None) -> list[Piece]:
    """Windows end to end. A length that does not fit gets one token piece, so that it is counted."""
    positions, pieces = ecg_leads(recording.channels, leads), []
    check_rate(max(recording.channels[k].rate_hz for k in positions))
    for length in minutes:
        count = int(recording.duration_s / (60 * length) + 1e-9)
        pieces += [
            Piece(entry, Span.bare(60 * length * k, 60 * length * (k + 1)), positions, (length, True))
            for k in range(count)
        ]
        pieces += (
            []
            if count
            else [Piece(entry, Span.bare(0, min(1, recording.duration_s)), positions, (length, False))]
        )
    return pieces


def as_case(piece: Piece, design: Design) -> Case:
    (minutes, fits), name = piece.extra, f"{piece.entry.name} {piece.span.start_s:g} {piece.span.stop_s:g}"
    window = jitter.prepare(name, *at_one_rate(piece.signals, piece.channels), design) if fits else TOO_SHORT
    return Case(piece.entry, minutes, window, piece.notes)


def _rank_sum_p(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Along the first axis, over the values that are defined: two-sided, by the normal approximation."""
    shape, p = first.shape[1:], np.full(first[0].size, np.nan)
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    patterns, which = np.unique(np.isfinite(np.vstack([first, second])), axis=1, return_inverse=True)
    for k, known in enumerate(patterns.T):
        a, b = (
            first[known[: len(first)]][:, which.ravel() == k],
            second[known[len(first) :]][:, which.ravel() == k],
        )
        if min(len(a), len(b)) >= 2:
            p[which.ravel() == k] = np.nan_to_num(mannwhitneyu(a, b, method="asymptotic").pvalue, nan=1.0)
    return p.reshape(shape)


def _mean(rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nansum(rows, axis=0) / np.isfinite(rows).sum(axis=0)


def _compare(members: Iterable[tuple], cohorts: tuple[str, str]) -> tuple[Exact, np.ndarray] | None:
    """One lot of Simulation C. A subject's windows are averaged first, since they are not independent."""
    units: dict[tuple[str, str], list[np.ndarray]] = {}
    for label, subject, _, clean, moved in sorted(members, key=lambda member: member[:3]):
        units.setdefault((label, subject), []).append(
            np.concatenate([np.broadcast_to(clean, moved[:1].shape), moved])
        )
    first, second = (
        np.array([_mean(np.array(rows)) for (label, _), rows in units.items() if label == name])
        for name in cohorts
    )
    if min(len(first), len(second)) < 2:
        return None
    p = _rank_sum_p(first, second)
    outcomes = np.stack(
        [_mean(first), _mean(second), np.where(np.isnan(p), np.nan, p < SIGNIFICANCE)], axis=-1
    )
    biases = np.stack([_mean(side[:, 1:] - side[:, :1]) for side in (first, second)], axis=-1)
    clean = np.stack([outcomes[0, 0, 0, :, 0], outcomes[0, 0, 0, :, 1], p[0, 0, 0]])
    return trial_sums(np.concatenate([outcomes[1:], biases], axis=-1), np.ones(1)), clean


@dataclass(frozen=True, eq=False)
class Study:
    """trials: for each window length in minutes. windows: how many there are of each."""

    cases: "RDD[Case]"
    design: Design
    trials: dict[float, int]
    windows: Counter[float]
    partitions: int

    @property
    def total_trials(self) -> int:
        cells = len(self.design.noises) * len(self.design.snr_db)
        return cells * sum(count * self.trials[minutes] for minutes, count in self.windows.items())

    def _lots(
        self, cases: "RDD[Case]", work: Callable[[Case, Design, Iterator[range]], Iterable[Any]]
    ) -> RDD:
        """A window is copied as often as it takes to give every partition several hands of like cost."""
        trials, partitions, design = self.trials, self.partitions, self.cases.context.broadcast(self.design)
        cost = sum(count * minutes * trials[minutes] for minutes, count in self.windows.items()) / (
            6 * partitions
        )

        def deal(number: int, items: Iterable[Case]) -> Iterator[tuple[int, tuple[Case, int, int]]]:
            for case in items:
                hands = min(
                    -(-trials[case.minutes] // _LOT), int(case.minutes * trials[case.minutes] / cost) + 1
                )
                for hand in range(hands):
                    number += 1
                    yield number, (case, hand, hands)

        def play(items: Iterable[tuple[int, tuple[Case, int, int]]]) -> Iterator[Any]:
            for _, (case, hand, hands) in items:
                count = trials[case.minutes]
                lots = (
                    range(start, min(start + _LOT, count))
                    for start in range(hand * _LOT, count, hands * _LOT)
                )
                yield from work(case, design.value, lots)

        return map_capped(cases.mapPartitionsWithIndex(deal).partitionBy(partitions, int), play)

    def _peaks_only(self) -> "RDD[Case]":
        return self.cases.map(lambda case: replace(case, window=replace(case.ready, leads=np.empty(0))))

    def shifts(self) -> dict[tuple[float, float], np.ndarray]:
        """Simulation A: strata of (count, beats), by window length and rate."""

        def work(case: Case, design: Design, lots: Iterator[range]) -> Iterator[tuple[tuple, Exact]]:
            for lot in lots:
                counts = jitter.shift_trials(case.ready, design, lot)
                beats = np.broadcast_to(counts[..., :-2].sum(axis=-1, keepdims=True), counts.shape).copy()
                beats[..., -2:] = len(case.ready.peaks)
                yield ((case.minutes, case.ready.rate_hz), case.ready.name), trial_sums(counts, beats)

        windows = self._lots(self.cases, work).reduceByKey(add, self.cases.context.defaultParallelism)
        totals = windows.map(lambda pair: (pair[0][0], stratum(pair[1]))).reduceByKeyLocally(add)
        return {key: total.values for key, total in sorted(totals.items())}

    @staticmethod
    def _shares(shifts: dict[tuple[float, float], np.ndarray]) -> dict[tuple[float, float], np.ndarray]:
        return {key: ratio(strata)[0][..., :-2] for key, strata in shifts.items()}

    def errors(
        self, shifts: dict[tuple[float, float], np.ndarray], tolerance_pct: float
    ) -> dict[float, np.ndarray]:
        """Simulation B, by window length: (error, within the tolerance, log deviation) x strata."""
        shares = self._shares(shifts)

        def work(case: Case, design: Design, lots: Iterator[range]) -> Iterator[tuple[tuple, Exact]]:
            window = case.ready
            clean = jitter.measured(window.peaks, window.rate_hz, design.measures)
            for lot in lots:
                moved = jitter.jitter_trials(window, design, shares[case.minutes, window.rate_hz], lot)
                error = 100 * (moved - clean) / np.where(np.abs(clean) > 1e-9, np.abs(clean), np.nan)
                inside = np.where(np.isnan(error), np.nan, np.abs(error) <= tolerance_pct)
                yield (
                    (case.minutes, window.name),
                    trial_sums(np.stack([error**2, inside], 1), np.stack([error, 1 + 0 * error], 1)),
                )

        def finish(sums: Exact) -> Exact:
            strata = stratum(sums).values
            variance = strata[5, 0] / np.maximum(strata[0, 0], 1)
            log_sd = np.log(np.where(variance > 1e-10, variance, np.nan))[None] / 2
            return Exact.of(np.array([strata[:, 0], strata[:, 1], trial_sums(log_sd, np.ones(1)).values]))

        windows = self._lots(self._peaks_only(), work).reduceByKey(add, self.cases.context.defaultParallelism)
        totals = windows.map(lambda pair: (pair[0][0], finish(pair[1]))).reduceByKeyLocally(add)
        return {minutes: total.values for minutes, total in sorted(totals.items())}

    def cohorts(
        self, shifts: dict[tuple[float, float], np.ndarray], names: tuple[str, str]
    ) -> dict[float, tuple]:
        """Simulation C, by window length: strata of (means, told apart, biases), and the clean means and p."""
        shares = self._shares(shifts)

        def work(case: Case, design: Design, lots: Iterator[range]) -> Iterator[tuple[tuple, tuple]]:
            window, entry = case.ready, case.entry
            clean = jitter.measured(window.peaks, window.rate_hz, design.measures)
            for lot in lots:
                moved = jitter.jitter_trials(window, design, shares[case.minutes, window.rate_hz], lot)
                yield (
                    (case.minutes, lot.start),
                    (entry.label, entry.subject, window.name, clean, moved + 0 * clean),
                )

        members = self._lots(self._peaks_only().filter(lambda case: case.entry.label in names), work)
        lots = members.groupByKey(self.partitions).mapValues(partial(_compare, cohorts=names))
        found = lots.flatMap(lambda pair: [(pair[0][0], pair[1])] if pair[1] else [])
        totals = found.reduceByKeyLocally(lambda a, b: (a[0] + b[0], a[1]))
        return {minutes: (stratum(sums).values, clean) for minutes, (sums, clean) in sorted(totals.items())}
