"""Match candidates against sources of templates."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.descriptions.in_place import is_denoised
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import UNCALIBRATED
from dsfusion_core.matching.tuning.fitting import fit_matcher
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.inputs.collection import Collection
from dsfusion_jobs.inputs.images import open_candidates
from dsfusion_jobs.match import remarks, report
from dsfusion_jobs.match.batches import calibrated, match_batches
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.nearest import nearest_templates
from dsfusion_jobs.match.reading import MatchInputs, form_for, read_inputs
from dsfusion_jobs.match.settings import Settings
from dsfusion_jobs.match.summary import CANDIDATES_SHOWN, MatchSummary
from dsfusion_jobs.match.tables import EVIDENCE, MATCHES, evidence_table, matches_table
from dsfusion_jobs.reports.page import Section, facts, write_report
from dsfusion_jobs.runtime.progress import say
from dsfusion_jobs.runtime.run import Run

TABLES = ("matches", "evidence")


def run(run: Run, settings: Settings) -> None:
    """Read, tune, fuse, and write the tables and the report."""
    if settings.calibration is None and settings.calibration_labels is not None:
        raise InputError("--calibration-labels needs --calibration, the examples that they label.")
    asked = settings.invariance()
    inputs = read_inputs(run, settings.files(as_published=settings.method == "paper"), settings.partitions)
    library = inputs.library

    with run.step("fit", "Tuning and calibrating"):
        matcher = fit_matcher(library, settings.method, settings.seed, asked)
        if settings.calibration is not None:
            examples = open_candidates(
                run,
                settings.calibration,
                settings.calibration_labels,
                settings.layout,
                library.frame,
                settings.column_names(),
                needed=(),
            )
            matcher = _calibrate(run, inputs, matcher, examples)
        else:
            _warn_of_noisy_templates(run, matcher)
        _check_calibration(run, matcher, settings.coverage)
    if decisions := remarks.decisions(matcher):
        say(decisions)

    candidates = inputs.load_candidates(run, _form(run, inputs.candidates, inputs, matcher))
    summary = MatchSummary(settings.coverage, inputs.is_labelled)
    _write_matches(run, library, matcher, candidates, summary, settings.false_alarms)
    if settings.as_source:
        run.write_blocks("evidence", EVIDENCE, _as_evidence(run, settings.as_source))

    with run.step("report", "Drawing the report"):
        warning = remarks.unlike_warning(summary, matcher, library, settings.false_alarms, settings.seed)
        _conclude(run, library, matcher, summary, warning)
        _write_report(run, library, matcher, summary, warning)
    library.release()


def _form(run: Run, collection: Collection, inputs: MatchInputs, matcher: Matcher) -> ArrayForm:
    most_were_resized = run.counts["templates_resized"] > run.counts["templates"] / 2
    return form_for(collection, inputs, matcher, most_were_resized)


def _calibrate(run: Run, inputs: MatchInputs, matcher: Matcher, examples: Collection) -> Matcher:
    if not examples.label_counts:
        raise InputError(f"{examples.path} has no labels. Pass --calibration-labels.")
    blocks = examples.load(run, _form(run, examples, inputs, matcher), "calibration")
    return calibrated(inputs.library, matcher, blocks)


def _warn_of_noisy_templates(run: Run, matcher: Matcher) -> None:
    description = matcher.main.views[0].description
    if description.name == "edges" and is_denoised(description):
        run.warn(
            "The templates are noisy, so confidence is too low for cleaner candidates. --calibration corrects it."
        )


def _check_calibration(run: Run, matcher: Matcher, coverage: float | None) -> None:
    """Say so now if there was too little to learn confidence or sets from."""
    calibration = matcher.main.calibration
    if calibration is None:
        if coverage is not None:
            raise InputError(f"--coverage cannot be met: {UNCALIBRATED}. Pass --calibration.")
        run.warn(f"Confidence is null, and so is novelty: {UNCALIBRATED}.")
    elif coverage is not None and np.isinf(calibration.sets.widest_gaps(coverage)).all():
        n_examples = len(calibration.known_distances)
        run.warn(f"{n_examples:,} examples are too few for this --coverage, so every set is *.")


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
