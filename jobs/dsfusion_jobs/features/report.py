"""The report on features."""

import numpy as np
import pandas as pd

from dsfusion_core.eeg import NAPOLI_BANK, intensity
from dsfusion_jobs.features.extraction import Sample
from dsfusion_jobs.reports.figures import PALETTE, bars, figure
from dsfusion_jobs.reports.page import Section, table


def _cleaning(sample: Sample) -> Section:
    drawing, shown = figure(8.8, 3.4), slice(round(10 * sample.rate_hz))
    times = (np.arange(len(sample.after)) / sample.rate_hz)[shown]
    before, after = drawing.subplots(2, 1, sharex=True, sharey=True)
    for axes, values, name in ((before, sample.before, "As recorded"), (after, sample.after, "As used")):
        axes.plot(times, (values - np.nanmedian(values))[shown], color="black", linewidth=0.6)
        axes.set_ylabel(f"{name} (uV)")
    before.fill_between(
        times,
        0,
        1,
        where=sample.rejected[shown],
        transform=before.get_xaxis_transform(),
        color=PALETTE[1],
        alpha=0.3,
    )
    after.set_xlabel("Time (s)")
    same = np.array_equal(sample.before[np.isfinite(sample.before)], sample.after[np.isfinite(sample.before)])
    caption = f"{sample.channel} of {sample.record}. " + (
        "No cleaning was asked for." if same else "Rejected spans are shaded."
    )
    return Section("Before and after cleaning", caption, drawing)


def _bank(sample: Sample, smoothing_s: float) -> Section:
    drawing, frequencies = figure(8.8, 5), np.linspace(0, 40, 800)
    bank, over_time = drawing.subplots(2, 1, height_ratios=[2, 3])
    gains = NAPOLI_BANK.gains(frequencies)
    bank.plot(frequencies, gains.T, color=PALETTE[0], linewidth=0.8)
    bank.plot(frequencies, gains.sum(axis=0), color="black")
    bank.set(xlabel="Frequency (Hz)", ylabel="Gain", xlim=(0, 40))
    values = intensity(sample.after, sample.rate_hz, smoothing_s=smoothing_s)
    image = over_time.imshow(
        values,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(0, values.shape[1] / sample.rate_hz, -0.5, 11.5),
    )
    over_time.set_yticks(range(12), [f"{centre:.1f}" for centre in NAPOLI_BANK.centres_hz], fontsize=8)
    over_time.set(xlabel="Time (s)", ylabel="Filter's centre (Hz)")
    drawing.colorbar(image, ax=over_time, label="Intensity (uV)")
    caption = f"The twelve filters of Napoli 2018 and their sum, and what they pass of {sample.channel} in {sample.record}."
    return Section("The filter bank, and intensity over time", caption, drawing)


def sections(
    records: pd.DataFrame, units: pd.DataFrame, sample: Sample | None, smoothing_s: float
) -> list[Section]:
    parts = [_cleaning(sample), _bank(sample, smoothing_s)] if sample else []
    lost = (records.rejected_share + records.dead_share).set_axis(records.record).dropna().nlargest(30)
    if lost.any():
        caption = "EEG samples that were rejected, flat or missing, in the records that lost most."
        parts.append(
            Section("Share rejected", caption, bars((100 * lost).to_dict(), "Share of the samples (%)"))
        )
    names = units.feature.str.replace(r"__.*__", ": ", regex=True).str.replace(r"_\d+$", "_N", regex=True)
    kinds = (
        units.assign(feature=names)
        .groupby(["feature", "unit"], sort=False)
        .size()
        .reset_index(name="columns")
    )
    return [*parts, table("Records", "", records), table("Features and their units", "", kinds)]
