"""Match candidates against sources of templates."""

import math
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import UNCALIBRATED
from dsfusion_core.matching.tuning import fit_matcher
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.inputs.images import open_candidates
from dsfusion_jobs.match.batches import calibrated, match_batches
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.nearest import nearest_templates
from dsfusion_jobs.match.reading import MatchInputs, read_inputs
from dsfusion_jobs.match.report import sections
from dsfusion_jobs.match.settings import Settings
from dsfusion_jobs.match.summary import MatchSummary
from dsfusion_jobs.match.tables import EVIDENCE, MATCHES, evidence_table, matches_table
from dsfusion_jobs.reports.page import facts, write_report
from dsfusion_jobs.runtime.run import Run

TABLES = ("matches", "evidence")


def run(run: Run, settings: Settings) -> None:
    """Read, tune, fuse, and write the tables and the report."""
    if settings.calibration is None and settings.calibration_labels is not None:
        raise InputError("--calibration-labels needs --calibration, the examples that they label.")
    inputs = read_inputs(run, settings.files(), settings.partitions)
    library = inputs.library

    with run.step("fit", "Tuning and calibrating"):
        matcher = fit_matcher(library, settings.method, settings.seed)
        if settings.calibration is not None:
            matcher = _calibrate(
                run, library, matcher, settings.calibration, settings.calibration_labels, settings.layout
            )
        elif matcher.description.edges and matcher.description.denoiser:
            run.warn(
                "The templates are noisy, so confidence is too low for cleaner candidates. --calibration corrects it."
            )
        _check_calibration(run, matcher, settings.coverage)

    summary = _write_matches(run, inputs, matcher, settings.coverage)
    if settings.as_source:
        run.write_blocks("evidence", EVIDENCE, _as_evidence(run, settings.as_source))
    run.results |= matcher.summary() | summary.results()
    _conclude(run, summary)

    with run.step("report", "Drawing the report"):
        templates = nearest_templates(library, matcher.description, summary.least_certain)
        write_report(run, [*sections(summary, templates, library.frame), facts("Result", run.results)])
    library.release()


def _calibrate(
    run: Run, library: SparkLibrary, matcher: Matcher, path: str, labels_path: str | None, layout: str
) -> Matcher:
    examples = open_candidates(run, path, labels_path, layout, library.frame)
    if examples.labels is None:
        raise InputError(f"{path} has no labels. Pass --calibration-labels.")
    return calibrated(library, matcher, examples.load(run, ArrayForm(library.shape), "calibration"))


def _check_calibration(run: Run, matcher: Matcher, coverage: float | None) -> None:
    """Say so now if there was too little to learn confidence or sets from."""
    if matcher.calibration is None:
        if coverage is not None:
            raise InputError(f"--coverage cannot be met: {UNCALIBRATED}. Pass --calibration.")
        run.warn(f"Confidence is null: {UNCALIBRATED}.")
    elif coverage is not None and matcher.calibration.widest_gap(coverage) == math.inf:
        n_examples = len(matcher.calibration.gaps)
        run.warn(f"{n_examples:,} examples are too few for this --coverage, so every set is *.")


def _write_matches(run: Run, inputs: MatchInputs, matcher: Matcher, coverage: float | None) -> MatchSummary:
    """Fuse and write the candidates batch by batch, and keep what the report needs of them."""
    summary = MatchSummary(coverage, inputs.is_labelled)
    with run.step("fuse", "Fusing") as tell:

        def tables() -> Iterator[pa.Table]:
            for block, matches in match_batches(inputs.library, matcher, inputs.candidates):
                summary.add(block, matches)
                tell(f"{summary.n_candidates:,} of {run.counts['candidates']:,} candidates")
                yield matches_table(block, matches, inputs.library.n_sources, coverage)

        run.write_blocks("matches", MATCHES, tables())
    return summary


def _as_evidence(run: Run, source: str) -> Iterator[pa.Table]:
    with run.storage.open(f"{run.folder}/matches.parquet") as stream:
        for batch in pq.ParquetFile(stream).iter_batches():
            yield evidence_table(batch, source)


def _conclude(run: Run, summary: MatchSummary) -> None:
    if summary.is_labelled:
        outcome = f"accuracy {run.results['accuracy']:.2%}"
    else:
        outcome = f"mean belief {run.results['mean_belief']:.2f}"
    run.headline = (
        f"Matched {many(summary.n_candidates, 'candidate')} against {many(run.counts['sources'], 'source')} of "
        f"{run.counts['classes']:,} classes: {outcome}."
    )
    run.counts["undecided"] = summary.n_undecided
    if summary.n_undecided:
        run.warn(f"No decision for {many(summary.n_undecided, 'candidate')}: blank, or like no template.")
