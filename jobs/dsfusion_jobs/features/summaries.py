"""What the extraction reports of a recording apart from its rows, and the tables and warnings made from that."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsfusion_core.features import FeatureSet
from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.formats.recordings.entries import Entry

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
    eeg_rates_hz: set[float] = field(default_factory=set)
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
            eeg_rates_hz=self.eeg_rates_hz | other.eeg_rates_hz,
            notes=self.notes,
            leads=self.leads,
        )

    def undefined_features(self, set_name: str) -> list[str]:
        """The features of a set that some window could not give."""
        return [feature for (name, feature), count in self.undefined.items() if name == set_name and count]


def records_table(summaries: list[ExtractionSummary]) -> pd.DataFrame:
    """The table ``records``. The shares are null for a recording with no EEG."""
    rows = []
    for summary in summaries:
        n_samples = summary.eeg_samples["all"] or np.nan
        rows.append(
            {
                "record": summary.entry.name,
                "subject": summary.entry.subject,
                "rows": summary.n_rows,
                "left_out": summary.left_out.total(),
                "rejected_share": summary.eeg_samples["rejected"] / n_samples,
                "dead_share": summary.eeg_samples["dead"] / n_samples,
            }
        )
    return pd.DataFrame(rows)


def check_has_rows(total: ExtractionSummary) -> None:
    """Refuse a run that gave no window, and say why."""
    if total.n_rows:
        return
    if total.left_out:
        reasons = "; ".join(f"{count:,} for {reason}" for reason, count in total.left_out.items())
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
    return [f"Left out {many(n, 'window')} for {reason}." for reason, n in sorted(total.left_out.items())]


def record_notes(summaries: list[ExtractionSummary]) -> list[tuple[str, str]]:
    """Remarks on single recordings, as (record, note)."""
    notes = [(summary.entry.name, note) for summary in summaries for note in summary.notes]
    for summary in summaries:
        if not summary.n_rows and not summary.left_out:
            notes.append((summary.entry.name, "it is shorter than the window"))
    return notes


def feature_warnings(
    summaries: list[ExtractionSummary], total: ExtractionSummary, sets: dict[str, FeatureSet]
) -> list[str]:
    """Of features that are null, or that cannot be compared between recordings."""
    warnings = []
    for name, feature_set in sets.items():
        if undefined := total.undefined_features(name):
            records = [summary.entry.name for summary in summaries if summary.undefined_features(name)]
            warnings.append(
                f"{listing(undefined, 3)} of {name}: null in windows of {listing(records, 3)}. A value needs "
                f"{feature_set.needs}; see --lookback."
            )

    rate_dependent = [name for name in _SETS_THAT_DEPEND_ON_RATE if name in sets]
    if rate_dependent and len(total.eeg_rates_hz) > 1:
        warnings.append(
            f"The EEG comes at several rates, on which {listing(rate_dependent)} depend. Pass --resample to compare "
            "them across records."
        )

    mixed_channels: set[str] = set()
    for summary in summaries:
        mixed_channels.update(key.channel for key, unit in summary.units.items() if unit != total.units[key])
    if mixed_channels:
        warnings.append(
            f"The unit of {listing(sorted(mixed_channels))} differs between records, and was not converted."
        )
    return warnings
