"""What the extraction reports of a recording apart from its rows, and the tables and warnings made from that."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsfusion_core.ecg.status import OK
from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.features.doubt import DOUBTFUL_WINDOW_NEEDS, BeatTotals
from dsfusion_jobs.features.named_sets import is_one_of
from dsfusion_jobs.features.options import AppliedSet
from dsfusion_jobs.formats.recordings.entries import Entry

EVERY_FEATURE = "*"
"""Stands for all the features of a set, in the count of windows whose beats are doubtful."""

_MOST_NAMED = 5
_LEAST_NORMAL_SHARE = 0.8  # of a record's intervals, under which it is named; chosen by hand
_SETS_THAT_DEPEND_ON_RATE = ("ar", "wavelet", "hjorth")


class FeatureKey(NamedTuple):
    """One column of features. The channel is empty text for the heart, whose leads are fused."""

    modality: str
    channel: str
    name: str


@dataclass(eq=False)
class ExtractionSummary:
    """The counts of one piece. Those of a recording's pieces add up to its own."""

    entry: Entry
    n_rows: int = 0
    labels: set[str] = field(default_factory=set)  # those that its rows have
    units: dict[FeatureKey, str] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)  # windows, by reason
    undefined: Counter[tuple[str, str]] = field(default_factory=Counter)  # values, by set and feature
    eeg_samples: Counter[str] = field(default_factory=Counter)  # all, dead and rejected
    intervals: Counter[str] = field(default_factory=Counter)  # between heartbeats: all and normal
    beats: BeatTotals = field(default_factory=BeatTotals)
    rates_hz: set[tuple[str, float]] = field(default_factory=set)  # each with the name of a set that met it
    notes: list[str] = field(default_factory=list)
    leads: list[str] = field(default_factory=list)

    def __add__(self, other: "ExtractionSummary") -> "ExtractionSummary":
        return ExtractionSummary(
            entry=self.entry,
            n_rows=self.n_rows + other.n_rows,
            labels=self.labels | other.labels,
            units=self.units | other.units,
            left_out=self.left_out + other.left_out,
            undefined=self.undefined + other.undefined,
            eeg_samples=self.eeg_samples + other.eeg_samples,
            intervals=self.intervals + other.intervals,
            beats=self.beats + other.beats,
            rates_hz=self.rates_hz | other.rates_hz,
            notes=self.notes,
            leads=self.leads,
        )


def records_table(summaries: list[ExtractionSummary]) -> pd.DataFrame:
    """The table ``records``. The shares are null for a recording with no EEG, or with no heartbeats."""
    rows = []
    for summary in summaries:
        n_samples = summary.eeg_samples["all"] or np.nan
        verdict = summary.beats.assess()
        rows.append(
            {
                "record": summary.entry.name,
                "subject": summary.entry.subject,
                "rows": summary.n_rows,
                "left_out": summary.left_out.total(),
                "rejected_share": summary.eeg_samples["rejected"] / n_samples,
                "dead_share": summary.eeg_samples["dead"] / n_samples,
                "normal_share": summary.intervals["normal"] / (summary.intervals["all"] or np.nan),
                "heart_status": verdict and verdict.status,
                "heart_reason": verdict and verdict.reason,
                "estimated_error": verdict and verdict.estimated_error,
            }
        )
    return pd.DataFrame(rows).astype(
        {"heart_status": "string", "heart_reason": "string", "estimated_error": float}
    )


def _needs(applied: AppliedSet, feature: str) -> str:
    if feature == EVERY_FEATURE:
        return DOUBTFUL_WINDOW_NEEDS
    needs = applied.feature_set.needs
    return needs if isinstance(needs, str) else needs.get(feature, "a longer window")


def nulls_table(summaries: list[ExtractionSummary], sets: dict[str, AppliedSet]) -> pd.DataFrame:
    """The table ``nulls``: for each record and feature, how many values its windows could not give, and why."""
    rows = [
        (summary.entry.name, set_name, feature, count, _needs(sets[set_name], feature))
        for summary in summaries
        for (set_name, feature), count in summary.undefined.items()
        if count
    ]
    types = {"record": "string", "set": "string", "feature": "string", "values": "int64", "needs": "string"}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def check_has_rows(total: ExtractionSummary) -> None:
    """Refuse a run that gave no window, and say why."""
    if total.n_rows:
        return
    if total.left_out:
        reasons = "; ".join(f"{count:,} because of {reason}" for reason, count in total.left_out.items())
        raise InputError(f"Every window was left out: {reasons}.")
    raise InputError("Every recording or epoch is shorter than the window. Lower --window.")


def check_labels_reach(summaries: list[ExtractionSummary]) -> None:
    """Refuse a run that was given files of labels, if they label no row."""
    given = [summary for summary in summaries if summary.entry.annotations and summary.n_rows]
    asked = [summary.entry for summary in given if not summary.entry.labels_are_optional]
    if asked and not any(summary.labels for summary in given):
        raise InputError(
            f"The labels of {asked[0].annotations} reach no row. A label must cover over half of a window, and with "
            "--labels sleep it must be a stage. Check its times, any record or subject column, and --window."
        )


def unlabelled_notes(summaries: list[ExtractionSummary], for_sleep: bool) -> list[tuple[str, str]]:
    """Remarks on the recordings that should have labels and have none, as (record, note)."""
    notes = []
    for summary in summaries:
        if summary.n_rows and not summary.labels:
            if summary.entry.annotations:
                notes.append((summary.entry.name, "its labels cover no window, so its rows have none"))
            elif for_sleep:
                notes.append((summary.entry.name, "no stages were found for it, so its rows have no label"))
    return notes


def left_out_warnings(total: ExtractionSummary) -> list[str]:
    """One for each reason to leave windows out."""
    return [
        f"Left out {many(n, 'window')} because of {reason}." for reason, n in sorted(total.left_out.items())
    ]


def record_notes(summaries: list[ExtractionSummary]) -> list[tuple[str, str]]:
    """Remarks on single recordings, as (record, note)."""
    notes = [(summary.entry.name, note) for summary in summaries for note in summary.notes]
    for summary in summaries:
        if not summary.n_rows and not summary.left_out:
            notes.append((summary.entry.name, "it is shorter than the window"))
    return notes


def _which(features: Collection[str]) -> str:
    return "Every value" if EVERY_FEATURE in features else f"For {listing(features, 3)}, a value"


def heart_warnings(records: pd.DataFrame, keep_doubtful: bool) -> list[str]:
    """Name the records whose beats are doubtful, or seldom normal, from the table ``records``."""
    warnings = []
    unsure = records[records.heart_status.fillna(OK) != OK]
    if not unsure.empty:
        named = [f"{row.record} ({row.heart_reason})" for row in unsure.head(_MOST_NAMED).itertuples()]
        more = f"; and {len(unsure) - _MOST_NAMED:,} more" if len(unsure) > _MOST_NAMED else ""
        outcome = (
            "were used as they are" if keep_doubtful else "give null heart features in their worst windows"
        )
        warnings.append(
            f"The heartbeats of {many(len(unsure), 'record')} are doubtful or absent: {'; '.join(named)}{more}. They "
            f"{outcome}. The table records has each one's status, and dsfusion qrs draws where it fails."
        )
    seldom_normal = records.record[records.normal_share < _LEAST_NORMAL_SHARE]
    if not seldom_normal.empty:
        warnings.append(
            f"In {listing(seldom_normal, _MOST_NAMED)}, under {_LEAST_NORMAL_SHARE:.0%} of the RR intervals lie between "
            "two normal beats. Heart features use only those, so they may not describe the whole rhythm."
        )
    return warnings


def null_warnings(nulls: pd.DataFrame) -> list[str]:
    """One for each set, from the table ``nulls``."""
    warnings = []
    for set_name, of_set in nulls.groupby("set", sort=False):
        causes = [
            f"{_which(rows.feature.unique())} needs {needs}."
            for needs, rows in of_set.groupby("needs", sort=False)
        ]
        warnings.append(
            f"The set {set_name} is null in some windows of {listing(of_set.record.unique(), 3)}. {' '.join(causes)} "
            f"To give the set a longer window, pass --lookback {set_name}=SECONDS."
        )
    return warnings


def comparability_warnings(
    summaries: list[ExtractionSummary], total: ExtractionSummary, sets: dict[str, AppliedSet]
) -> list[str]:
    """Of features that cannot be compared between recordings."""
    warnings = []
    n_rates = Counter(set_name for set_name, _ in total.rates_hz)
    affected = [
        name
        for name, applied in sets.items()
        if n_rates[name] > 1 and is_one_of(applied, *_SETS_THAT_DEPEND_ON_RATE)
    ]
    if affected:
        warnings.append(
            f"The channels come at several sampling rates, and the values of {listing(affected)} depend on the rate. "
            "To compare EEG or ECG between records, pass --resample."
        )

    mixed_channels: set[str] = set()
    for summary in summaries:
        mixed_channels.update(key.channel for key, unit in summary.units.items() if unit != total.units[key])
    if mixed_channels:
        warnings.append(
            f"The unit of {listing(sorted(mixed_channels))} differs between records, and was not converted."
        )
    return warnings
