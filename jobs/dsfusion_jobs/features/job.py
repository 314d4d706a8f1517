"""Turn recordings into one table of features, with a row for each window."""

from functools import partial
from typing import cast

import pandas as pd
from pyspark import RDD

from dsfusion_core.eeg import NAPOLI_BANK, FilterBank, design_bank
from dsfusion_core.foundation.errors import InputError, many
from dsfusion_jobs.features.extraction import FeatureRows, extract_rows
from dsfusion_jobs.features.labels import boredom_of
from dsfusion_jobs.features.layout import FeatureColumns, covariate_columns
from dsfusion_jobs.features.options import FeatureOptions
from dsfusion_jobs.features.planning import plan_pieces
from dsfusion_jobs.features.report import sections
from dsfusion_jobs.features.settings import Settings
from dsfusion_jobs.features.summaries import (
    ExtractionSummary,
    check_has_rows,
    check_labels_reach,
    comparability_warnings,
    heart_warnings,
    left_out_warnings,
    null_warnings,
    nulls_table,
    record_notes,
    records_table,
    unlabelled_notes,
)
from dsfusion_jobs.features.transform import as_tables, summarise_recordings
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.inputs.entries import list_entries
from dsfusion_jobs.inputs.pieces import Failure, guarded, read_pieces, skip_failed, warn_of_notes
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import map_capped

TABLES = ("features", "records", "units", "nulls")


def _bank(run: Run, path: str | None, edges_hz: list[tuple[float, float]] | None) -> FilterBank:
    """The stored bank, or a new design, or else Napoli's."""
    try:
        if path:
            return FilterBank.from_json(run.storage.read(path))
        return design_bank(edges_hz) if edges_hz else NAPOLI_BANK
    except InputError as error:
        raise InputError(f"{f'--bank {path}' if path else '--bank-edges'}: {error}") from None


def _extract(run: Run, entries: list[Entry], options: FeatureOptions, strict: bool) -> "RDD[FeatureRows]":
    """The rows of every recording of which no piece failed."""
    covariate_columns(entries[0].columns, options.covariates)  # refuse a wrong name before any work
    if options.labelling.is_derived:
        for entry in entries:
            boredom_of(entry.columns)  # refuse a bad value before any work
    pieces = read_pieces(run, entries, partial(plan_pieces, options=options))
    outcomes = run.keep(map_capped(pieces, guarded(partial(extract_rows, options=options))))
    failures = cast(list[Failure], outcomes.filter(lambda part: isinstance(part, Failure)).collect())
    failed = skip_failed(run, failures, len(entries), strict)
    return cast("RDD[FeatureRows]", outcomes.filter(lambda part: part.entry.number not in failed))


def _warn(
    run: Run, summaries: list[ExtractionSummary], total: ExtractionSummary, options: FeatureOptions
) -> None:
    for warning in heart_warnings(records_table(summaries), options.heart.keep_doubtful) + left_out_warnings(
        total
    ):
        run.warn(warning)
    warn_of_notes(run, record_notes(summaries))
    if not options.labelling.is_derived:
        warn_of_notes(run, unlabelled_notes(summaries, options.labelling.staging.for_sleep))
    for warning in null_warnings(nulls_table(summaries, options.sets)):
        run.warn(warning)
    for warning in comparability_warnings(summaries, total, options.sets):
        run.warn(warning)
    if options.labelling.is_derived:
        run.warn(
            "The labels were not observed: a model derived them from the events and the heart rhythm. Do not train "
            "on heart features, which would give the labels away."
        )


def run(run: Run, settings: Settings) -> None:
    """Read the recordings, extract their features, and write the tables and the report."""
    options = settings.options(_bank(run, settings.bank, settings.bank_edges), settings.covariates)
    channel_names = tuple(settings.channel_names or ())
    hints = Hints(
        settings.rate, channel_names, epochs=settings.epochs, header=settings.header, beats=settings.beats
    )

    with run.step("extract", "Extracting features"):
        entries = list_entries(
            run,
            settings.manifest,
            hints,
            shared_annotations=settings.annotations,
            where=settings.where,
            find_labels=True,
        )
        rows = _extract(run, entries, options, settings.strict)
        summaries = summarise_recordings(rows)
    total = sum(summaries[1:], start=summaries[0])
    check_has_rows(total)
    if not options.labelling.is_derived:
        check_labels_reach(summaries)
    run.counts["windows_left_out"] = total.left_out.total()
    _warn(run, summaries, total, options)

    columns = FeatureColumns.of(summaries, options)
    for remark in columns.spellings.remarks:
        run.warn(remark)
    records = records_table(summaries)
    named_units = [(name, total.units[key]) for key, name in columns.features.items()]
    units = pd.DataFrame(named_units, columns=["feature", "unit"])
    with run.step("write", "Writing"):
        run.write_spread("features", columns.schema, as_tables(rows, columns), total.n_rows)
        run.write_table("records", records)
        run.write_table("units", units)
        run.write_table("nulls", nulls_table(summaries, options.sets))
        if options.bank != NAPOLI_BANK:
            run.storage.write(f"{run.folder}/bank.json", options.bank.to_json().encode())

    run.headline = (
        f"Extracted {many(len(units), 'feature')} in {many(run.counts['features'], 'window')}, from "
        f"{many(len(records), 'recording')} of {many(records.subject.nunique(), 'subject')}."
    )
    with run.step("report", "Drawing the report"):
        write_report(run, sections(rows, records, units, options.bank, options.smoothing_s))
