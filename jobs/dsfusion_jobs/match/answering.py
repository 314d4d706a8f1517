"""The second half of the job: match the candidates, write the tables from the executors, and report."""

import math
from concurrent.futures import ThreadPoolExecutor
from operator import add

import numpy as np
from pyspark import RDD

from dsfusion_core.foundation.errors import many
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.search.agreement import Agreement
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match import remarks, report
from dsfusion_jobs.match.answers import SCHEMAS, Answering, Answers, Checked, Digest
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.nearest import CandidateAndClass, nearest_templates
from dsfusion_jobs.match.plans import planned
from dsfusion_jobs.match.ranking import ship_names
from dsfusion_jobs.match.search import Search
from dsfusion_jobs.match.settings import Settings
from dsfusion_jobs.match.summary import CANDIDATES_SHOWN, MatchSummary
from dsfusion_jobs.reports.page import Section, facts, write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import computed, map_capped

# About this many candidates are matched again exactly: enough to see 1% disagree. Fewer if they are large.
_CHECKED_CANDIDATES = 256
_CHECKED_VALUES = 1 << 23


def answer(
    run: Run,
    settings: Settings,
    library: SparkLibrary,
    matcher: Matcher,
    candidates: "RDD[Block]",
    is_labelled: bool,
) -> None:
    """Match the loaded candidates, and write every table and the report."""
    if settings.exact:
        matcher = matcher.exact()
    search = Search(matcher, library.frame, settings.false_alarms, settings.top or 0)
    n_candidates = run.counts["candidates"]

    with run.step("fuse", "Fusing"):
        answering = _answering(settings, library, search, n_candidates, is_labelled)
        with planned(library, search, candidates, n_candidates, settings.plan, settings.partitions) as plan:
            answers = run.keep(computed(map_capped(plan.matched, answering)))
        digest: Digest = answers.map(lambda own: own.digest).treeReduce(add)
    run.counts |= {name: digest.n_rows[name] for name in answering.table_names}
    run.results |= matcher.summary() | digest.summary.results() | {"plan": plan.name}
    _check_against_exact(run, library, search, digest.checked)

    with run.step("report", "Writing the tables and the report"):
        summary = digest.summary
        warning = remarks.unlike_warning(summary, matcher, library, settings.false_alarms, settings.seed)
        _conclude(run, library, summary, warning)
        typical = summary.unfamiliar[:CANDIDATES_SHOWN] if warning else []
        nearest = nearest_templates(library, matcher.main, typical + summary.least_certain)

        # The driver draws while the executors write.
        with ThreadPoolExecutor(1) as thread:
            drawing = thread.submit(_write_report, run, matcher, summary, warning, nearest, library.frame)
            for name in answering.table_names:
                _write_table(run, name, answers)
            drawing.result()


def _answering(
    settings: Settings, library: SparkLibrary, search: Search, n_candidates: int, is_labelled: bool
) -> Answering:
    n_checked = min(_CHECKED_CANDIDATES, _CHECKED_VALUES / math.prod(library.shape))
    return Answering(
        n_sources=library.n_sources,
        is_labelled=is_labelled,
        coverage=settings.coverage,
        as_source=settings.as_source,
        top=search.top,
        names=ship_names(library, search.matcher.main.views[0].description) if search.top else None,
        checked_share=n_checked / n_candidates if search.matcher.is_pruned else 0.0,
        checked_from=generator(settings.seed, "checked").random(),
    )


def _check_against_exact(run: Run, library: SparkLibrary, search: Search, checked: list[Checked]) -> None:
    """Put a sample of the candidates to all the sources, and record how pruned search agreed with that."""
    matcher = search.matcher
    run.results |= {"search": "pruned" if matcher.is_pruned else "exact", "agreement": None}
    if not checked:
        return
    with run.step("check", "Checking the pruned search"):
        blocks, choices, confidences = zip(*sorted(checked, key=lambda own: own.block.index[0]), strict=True)
        described = matcher.describe(Block.join(list(blocks)).arrays)
        exact = matcher.exact().match(library, described, search.false_alarms)
        agreement = Agreement.of(np.concatenate(choices), np.concatenate(confidences), exact)
    run.results["agreement"] = agreement.summary()
    if agreement.is_poor:
        run.warn(remarks.poor_agreement(agreement))


def _write_table(run: Run, name: str, answers: "RDD[Answers]") -> None:
    run.write_spread(name, SCHEMAS[name], answers.map(lambda own: own.tables[name]), run.counts[name])


def _conclude(run: Run, library: SparkLibrary, summary: MatchSummary, warning: str | None) -> None:
    totals = summary.totals
    run.headline = remarks.headline(summary, library)
    run.results["candidates_unlike_templates"] = warning is not None
    run.counts |= {status: totals.statuses[status] for status in ("matched", "unknown", "blank")}
    run.counts["undecided"] = totals.n_undecided
    if warning is not None:
        run.warn(warning)
    if totals.n_copies:
        run.warn(
            f"{totals.n_copies:,} of the {totals.n_candidates:,} candidates are also among the templates, or differ from "
            "one only in what the match ignores. Their accuracy says nothing of new candidates."
        )
    if totals.n_undecided:
        run.warn(
            f"No label was given to {many(totals.n_undecided, 'candidate')}. Each is blank, or resembles no template at all."
        )


def _write_report(
    run: Run,
    matcher: Matcher,
    summary: MatchSummary,
    warning: str | None,
    nearest: dict[CandidateAndClass, np.ndarray],
    frame: np.ndarray,
) -> None:
    sections = []
    if warning is not None:
        sections.append(
            report.unlike_templates(warning, summary.unfamiliar[:CANDIDATES_SHOWN], nearest, frame)
        )
    if decisions := remarks.decisions(matcher):
        sections.append(Section("What counts in a match", decisions))
    write_report(run, [*sections, *report.sections(summary, nearest, frame), facts("Result", run.results)])
