"""Turn recordings into one table of features, with a row for each window."""

from collections import Counter
from functools import partial
from typing import Annotated, cast

import pandas as pd
from pydantic import Field
from pyspark import RDD

from dsfusion_core.features import FeatureSet
from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.features.extraction import Census, Rows, extract_rows
from dsfusion_jobs.features.frames import Layout, as_tables, boredom_of, take_census
from dsfusion_jobs.features.planning import cut
from dsfusion_jobs.features.recipe import Recipe, find_set
from dsfusion_jobs.features.report import sections
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.inputs.entries import RecordingSettings, list_entries
from dsfusion_jobs.inputs.pieces import Failure, guarded, read_pieces, skip_failed, warn_of_notes
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT
from dsfusion_jobs.runtime.tasks import map_capped

TABLES = ("features", "records", "units")


class Settings(Recipe, RecordingSettings):
    manifest: Annotated[str, INPUT] = Field(
        description="A table of recordings and their subjects; or one recording, or a folder."
    )
    annotations: Annotated[str | None, INPUT] = Field(
        None, description="Labelled intervals or events, for records that have none of their own."
    )
    epochs: bool | None = Field(
        None,
        description="Whether an array's rows are ready-cut epochs. [default: if over 12, of 60 s or less]",
    )


def _records(censuses: list[Census]) -> pd.DataFrame:
    def row(census: Census) -> dict[str, object]:
        shares = {
            f"{name}_share": census.samples[name] / (census.samples["all"] or float("nan"))
            for name in ("rejected", "dead")
        }
        return {
            "record": census.entry.name,
            "subject": census.entry.subject,
            "rows": census.rows,
            "left_out": census.left_out.total(),
            **shares,
        }

    return pd.DataFrame(map(row, censuses))


def _warn(run: Run, settings: Settings, sets: dict[str, FeatureSet], censuses: list[Census]) -> None:
    whole = sum(censuses[1:], censuses[0])
    if not whole.rows:
        why = "; ".join(f"{count:,} for {reason}" for reason, count in whole.left_out.items())
        raise InputError(
            f"Every window was left out: {why}."
            if why
            else "Every recording or epoch is shorter than the window. Lower --window."
        )
    run.counts["windows_left_out"] = whole.left_out.total()
    for reason, count in sorted(whole.left_out.items()):
        run.warn(f"Left out {many(count, 'window')} for {reason}.")
    notes = [(census.entry.name, note) for census in censuses for note in census.notes]
    warn_of_notes(
        run,
        notes
        + [
            (c.entry.name, "it is shorter than the window") for c in censuses if not c.rows and not c.left_out
        ],
    )
    for name, chosen in sets.items():
        if lacking := [feature for (own, feature), count in whole.undefined.items() if own == name and count]:
            where = [
                census.entry.name for census in censuses if any(own == name for own, _ in +census.undefined)
            ]
            run.warn(
                f"{listing(lacking, 3)} of {name}: null in windows of {listing(where, 3)}. A value needs "
                f"{chosen.needs}; see --lookback."
            )
    if len(whole.eeg_rates_hz) > 1 and (
        bound := [name for name in ("ar", "wavelet", "hjorth") if name in sets]
    ):
        run.warn(
            f"The EEG comes at several rates, on which {listing(bound)} depend. Pass --resample to compare "
            "them across records."
        )
    units = Counter(key for key, _ in {pair for census in censuses for pair in census.units.items()})
    if mixed := sorted({key[1] for key, count in units.items() if count > 1}):
        run.warn(f"The unit of {listing(mixed)} differs between records, and was not converted.")
    if settings.labels == "engagement":
        run.warn(
            "The labels are derived from events and heart rhythm by a model, not observed. Heart features would leak them."
        )


def run(run: Run, settings: Settings) -> None:
    sets = {name: find_set(name) for name in settings.set_names}
    recipe = Recipe(**{name: getattr(settings, name) for name in Recipe.model_fields})
    with run.step("extract", "Extracting features"):
        hints = Hints(
            settings.rate, tuple(settings.channel_names or ()), epochs=settings.epochs, header=settings.header
        )
        entries = list_entries(run, settings.manifest, hints, shared_annotations=settings.annotations)
        for entry in entries if settings.labels == "engagement" else ():
            boredom_of(entry.columns)
        pieces = read_pieces(run, entries, partial(cut, recipe=recipe, sets=sets))
        outcomes = run.keep(map_capped(pieces, guarded(partial(extract_rows, recipe=recipe, sets=sets))))
        failed = skip_failed(
            run,
            outcomes.filter(lambda part: isinstance(part, Failure)).collect(),
            len(entries),
            settings.strict,
        )
        rows = cast("RDD[Rows]", outcomes.filter(lambda part: part.entry.number not in failed))
        censuses = take_census(rows)
    _warn(run, settings, sets, censuses)
    layout, records = Layout.of(censuses, recipe), _records(censuses)
    known = {key: unit for census in censuses for key, unit in census.units.items()}
    units = pd.DataFrame(
        [(name, known[key]) for key, name in layout.features.items()], columns=["feature", "unit"]
    )
    with run.step("write", "Writing"):
        run.write_spread("features", layout.schema, as_tables(rows, layout), int(records.rows.sum()))
        run.write_table("records", records)
        run.write_table("units", units)
    run.headline = (
        f"Extracted {many(len(units), 'feature')} in {many(run.counts['features'], 'window')}, from "
        f"{many(len(records), 'recording')} of {many(records.subject.nunique(), 'subject')}."
    )
    with run.step("report", "Drawing the report"):
        samples = (
            rows.flatMap(lambda part: [part.sample] if part.sample else []).take(1)
            if records.dead_share.notna().any()
            else []
        )
        write_report(run, sections(records, units, samples[0] if samples else None, settings.smoothing))
