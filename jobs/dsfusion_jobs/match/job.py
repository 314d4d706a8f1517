"""Match candidates against sources of templates."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.matcher import Matcher
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match import remarks, report
from dsfusion_jobs.match.batches import match_batches
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.nearest import nearest_templates
from dsfusion_jobs.match.preparing import prepare, report_library
from dsfusion_jobs.match.saved import library_folders
from dsfusion_jobs.match.settings import Settings
from dsfusion_jobs.match.summary import CANDIDATES_SHOWN, MatchSummary
from dsfusion_jobs.match.tables import EVIDENCE, MATCHES, evidence_table, matches_table
from dsfusion_jobs.reports.page import Section, facts, write_report
from dsfusion_jobs.runtime.run import Run

TABLES = ("matches", "evidence")


def run(run: Run, settings: Settings) -> None:
    """Prepare the library, fuse, and write the tables and the report."""
    if settings.calibration is None and settings.calibration_labels is not None:
        raise InputError("--calibration-labels needs --calibration, the examples that they label.")
    with library_folders(run, settings.library, settings.save_library) as folders:
        fitted, candidates = prepare(run, settings, folders)
        library = fitted.library
        if candidates is None:
            report_library(run, fitted, folders)
        else:
            blocks = candidates.load(run, fitted.form, fitted.matcher, fitted.were_resized)
            answer(run, settings, library, fitted.matcher, blocks, candidates.is_labelled(library.frame))
        library.release()


def answer(
    run: Run,
    settings: Settings,
    library: SparkLibrary,
    matcher: Matcher,
    candidates: "RDD[Block]",
    is_labelled: bool,
) -> None:
    """Fuse, and write the tables and the report."""
    summary = MatchSummary(settings.coverage, is_labelled)
    _write_matches(run, library, matcher, candidates, summary, settings.false_alarms)
    if settings.as_source:
        run.write_blocks("evidence", EVIDENCE, _as_evidence(run, settings.as_source))

    with run.step("report", "Drawing the report"):
        warning = remarks.unlike_warning(summary, matcher, library, settings.false_alarms, settings.seed)
        _conclude(run, library, matcher, summary, warning)
        _write_report(run, library, matcher, summary, warning)


def _write_matches(
    run: Run,
    library: SparkLibrary,
    matcher: Matcher,
    candidates: "RDD[Block]",
    summary: MatchSummary,
    false_alarms: float,
) -> None:
    """Fuse and write the candidates batch by batch, and add each batch to the summary."""
    with run.step("fuse", "Fusing") as tell:

        def tables() -> Iterator[pa.Table]:
            for block, matches in match_batches(library, matcher, candidates, false_alarms):
                summary.add(block, matches)
                tell(f"{summary.n_candidates:,} of {run.counts['candidates']:,} candidates")
                yield matches_table(block, matches, library.n_sources, summary.coverage)

        run.write_blocks("matches", MATCHES, tables())


def _as_evidence(run: Run, source: str) -> Iterator[pa.Table]:
    with run.storage.open(f"{run.folder}/matches.parquet") as stream:
        for batch in pq.ParquetFile(stream).iter_batches():
            yield evidence_table(batch, source)


def _conclude(
    run: Run, library: SparkLibrary, matcher: Matcher, summary: MatchSummary, warning: str | None
) -> None:
    run.headline = remarks.headline(summary, library)
    run.results |= (
        matcher.summary() | summary.results() | {"candidates_unlike_templates": warning is not None}
    )
    run.counts |= {status: summary.statuses[status] for status in ("matched", "unknown", "blank")}
    run.counts["undecided"] = summary.n_undecided
    if warning is not None:
        run.warn(warning)
    if summary.n_undecided:
        run.warn(f"No decision for {many(summary.n_undecided, 'candidate')}: blank, or like no template.")


def _write_report(
    run: Run, library: SparkLibrary, matcher: Matcher, summary: MatchSummary, warning: str | None
) -> None:
    sections = []
    if warning is not None:
        typical = summary.unfamiliar[:CANDIDATES_SHOWN]
        templates = nearest_templates(library, matcher.main, typical)
        sections.append(report.unlike_templates(warning, typical, templates, library.frame))
    if decisions := remarks.decisions(matcher):
        sections.append(Section("What counts in a match", decisions))
    templates = nearest_templates(library, matcher.main, summary.least_certain)
    write_report(
        run, [*sections, *report.sections(summary, templates, library.frame), facts("Result", run.results)]
    )
