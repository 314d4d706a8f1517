"""The report on features."""

import numpy as np
import pandas as pd
from pyspark import RDD

from dsfusion_core.eeg import NAPOLI_BANK, FilterBank, intensity
from dsfusion_jobs.features.extraction import FeatureRows
from dsfusion_jobs.features.signals import CleaningExample
from dsfusion_jobs.reports.figures import PALETTE, bars, figure
from dsfusion_jobs.reports.page import Section, table

_TRACE_S = 10
_LEAST_DRAWN_GAIN = 0.01
_MOST_BARS = 30


def _cleaning(example: CleaningExample) -> Section:
    drawing = figure(8.8, 3.4)
    upper, lower = drawing.subplots(2, 1, sharex=True, sharey=True)
    shown = slice(round(_TRACE_S * example.rate_hz))
    times_s = (np.arange(len(example.after)) / example.rate_hz)[shown]
    for axes, values, name in ((upper, example.before, "As recorded"), (lower, example.after, "As used")):
        axes.plot(times_s, (values - np.nanmedian(values))[shown], color="black", linewidth=0.6)
        axes.set_ylabel(f"{name} (uV)")
    full_height = upper.get_xaxis_transform()
    upper.fill_between(
        times_s, 0, 1, where=example.rejected[shown], transform=full_height, color=PALETTE[1], alpha=0.3
    )
    lower.set_xlabel("Time (s)")

    recorded = np.isfinite(example.before)
    is_unchanged = np.array_equal(example.before[recorded], example.after[recorded])
    remark = "No cleaning was asked for." if is_unchanged else "Rejected spans are shaded."
    return Section(
        "Before and after cleaning",
        f"The first seconds of the channel {example.channel} in {example.record}. {remark}",
        drawing,
    )


def _bank(example: CleaningExample, bank: FilterBank, smoothing_s: float) -> Section:
    drawing = figure(8.8, 5)
    upper, lower = drawing.subplots(2, 1, height_ratios=[2, 3])

    highest_hz = bank.centres_hz[-1] + bank.reach_hz(_LEAST_DRAWN_GAIN)[-1]
    frequencies_hz = np.linspace(0, highest_hz, 800)
    gains = bank.gains(frequencies_hz)
    upper.plot(frequencies_hz, gains.T, color=PALETTE[0], linewidth=0.8)
    upper.plot(frequencies_hz, gains.sum(axis=0), color="black")
    upper.set(xlabel="Frequency (Hz)", ylabel="Gain", xlim=(0, highest_hz))

    intensities = intensity(example.after, example.rate_hz, bank, smoothing_s)
    n_filters, n_samples = intensities.shape
    extent = (0, n_samples / example.rate_hz, -0.5, n_filters - 0.5)
    image = lower.imshow(intensities, origin="lower", aspect="auto", interpolation="nearest", extent=extent)
    lower.set_yticks(range(n_filters), [f"{centre:.1f}" for centre in bank.centres_hz], fontsize=8)
    lower.set(xlabel="Time (s)", ylabel="Filter's centre (Hz)")
    drawing.colorbar(image, ax=lower, label="Intensity (uV)")
    whose = "of Napoli 2018" if bank == NAPOLI_BANK else "of your bank"
    caption = (
        f"Above: the {n_filters} filters {whose} in blue, and their sum in black. Between the outer centres, the sum "
        f"has a standard deviation of {bank.plateau:.4f}; a flat sum has 0. Below: the amplitude that each filter "
        f"passes of {example.channel} in {example.record}."
    )
    return Section("The filter bank, and intensity over time", caption, drawing)


def _kinds_of_feature(units: pd.DataFrame) -> pd.DataFrame:
    """Count the columns of each kind, for which eeg__Fp1__psd_10 is "eeg: psd_N"."""
    without_channel = units.feature.str.replace(r"__.*__", ": ", regex=True)
    kinds = units.assign(feature=without_channel.str.replace(r"_\d+$", "_N", regex=True))
    return kinds.groupby(["feature", "unit"], sort=False).size().reset_index(name="columns")


def sections(
    rows: "RDD[FeatureRows]", records: pd.DataFrame, units: pd.DataFrame, bank: FilterBank, smoothing_s: float
) -> list[Section]:
    """Figures of the first live EEG channel and of what was lost, then the tables."""
    parts = []
    has_eeg = records.dead_share.notna().any()
    if has_eeg:
        for example in rows.flatMap(lambda part: [part.example] if part.example else []).take(1):
            parts += [_cleaning(example), _bank(example, bank, smoothing_s)]

    lost_shares = (records.rejected_share + records.dead_share).set_axis(records.record)
    most_lost = lost_shares.dropna().nlargest(_MOST_BARS)
    if most_lost.any():
        caption = "EEG samples that were rejected, flat or missing, in the records that lost most."
        drawing = bars((100 * most_lost).to_dict(), "Share of the samples (%)")
        parts.append(Section("How much EEG was lost", caption, drawing))

    caption = (
        "For each record: its rows in the table, and its windows that were left out; the shares of its EEG that "
        "cleaning rejected, and that were flat or missing (dead); the share of its RR intervals that are normal; "
        "and the detector's verdict on its heartbeats, with the estimated share that are false or missed."
    )
    parts.append(table("Records", caption, records.dropna(axis="columns", how="all")))
    caption = "Each kind of feature, and its number of columns over all channels. N stands for a number."
    parts.append(table("Features and their units", caption, _kinds_of_feature(units)))
    return parts
