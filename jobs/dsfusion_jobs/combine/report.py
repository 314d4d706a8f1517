"""What ``combine`` shows: summaries of its tables that fit the driver, and their figures."""

from collections import Counter
from dataclasses import dataclass
from operator import add

import numpy as np
import pyarrow as pa

from dsfusion_core.foundation.errors import many
from dsfusion_jobs.combine.fusion import Fusion
from dsfusion_jobs.combine.schemas import SOURCES
from dsfusion_jobs.combine.votes import report as of_votes
from dsfusion_jobs.combine.votes.fusion import VotedFusion
from dsfusion_jobs.reports.figures import bars, belief_against_uncertainty
from dsfusion_jobs.reports.page import Section, table, write_report
from dsfusion_jobs.runtime.blocks import hash_text
from dsfusion_jobs.runtime.run import Run

MOST_DISAGREEING_FIRST = (("disagreement", "descending"), ("source", "ascending"))

# What fits a page; chosen by hand.
_ROWS_SHOWN = 15
_OUTCOMES_SHOWN = 30
_POINTS_SHOWN = 5_000

_SAMPLING_SEED = 1  # not 0, the seed of the hash that puts items in partitions


@dataclass(frozen=True)
class _DecisionSummary:
    """The count of each (status, label), a sample of the decisions, and the least certain of them."""

    outcomes: Counter[tuple[str, str | None]]
    sample: pa.Table
    least_certain: pa.Table

    @classmethod
    def of(cls, decisions: pa.Table) -> "_DecisionSummary":
        groups = decisions.group_by(["status", "label"], use_threads=False).aggregate([([], "count_all")])
        outcomes = Counter({(row["status"], row["label"]): row["count_all"] for row in groups.to_pylist()})
        return cls(outcomes, _sample(decisions), _least_certain(decisions))

    def __add__(self, other: "_DecisionSummary") -> "_DecisionSummary":
        return _DecisionSummary(
            outcomes=self.outcomes + other.outcomes,
            sample=_sample(pa.concat_tables([self.sample, other.sample])),
            least_certain=_least_certain(pa.concat_tables([self.least_certain, other.least_certain])),
        )

    def count(self, wanted_status: str) -> int:
        return sum(count for (status, _), count in self.outcomes.items() if status == wanted_status)


def _sample(decisions: pa.Table) -> pa.Table:
    """The items with the lowest hashes, which are the same on any partitions."""
    order = np.argsort(hash_text(decisions["item"], _SAMPLING_SEED))
    return decisions.take(order[:_POINTS_SHOWN])


def _least_certain(decisions: pa.Table) -> pa.Table:
    certainty = np.nan_to_num(decisions["pignistic"].to_numpy(), nan=-1)  # total conflict comes first
    return decisions.take(np.argsort(certainty, kind="stable")[:_ROWS_SHOWN])


def _most_disagreeing(*tables: pa.Table) -> pa.Table:
    ranked = pa.concat_tables(tables).drop_null().sort_by(list(MOST_DISAGREEING_FIRST))
    return ranked.take(np.arange(min(_ROWS_SHOWN, len(ranked))))  # a slice would be pickled with all the rows


def report(run: Run, fusion: Fusion, rule: str, voted: VotedFusion | None) -> None:
    """Give the run its counts, headline and warnings, and write its page."""
    summary = fusion.table("decisions").map(_DecisionSummary.of).treeReduce(add)
    disagreements = fusion.sources.map(lambda own: own.select(SOURCES.names))
    sources = disagreements.map(_most_disagreeing).fold(SOURCES.empty_table(), _most_disagreeing)
    worst_sources = sources.to_pylist()
    decided = summary.count("decided")
    repeats = fusion.counts["repeats"]

    run.counts |= {
        "evidence_rows": fusion.rows_read["evidence"],
        "new_statements": fusion.counts["new_statements"],
        "already_in_state": repeats,
        "decided": decided,
    }
    run.results |= {"frame": list(fusion.frame.labels), "most_disagreeing": worst_sources}

    items = many(fusion.counts["decisions"], "item")
    run.headline = f"Fused {items} by the {rule} rule, and decided {decided:,}."
    if voted:
        of_votes.conclude(run, voted)
    elif worst_sources and worst_sources[0]["disagreement"] > 0:
        run.headline += f" The source {worst_sources[0]['source']!r} disagrees most with the rest."

    for remark in fusion.remarks:
        run.warn(remark)
    conflicted = summary.count("total conflict")
    if conflicted:
        run.warn(
            f"The sources of {many(conflicted, 'item')} contradict each other totally. "
            "To get a decision, give those sources a reliability under 1."
        )
    if repeats:
        run.warn(
            f"The state already held {many(repeats, 'statement')} (what one source says of one item), "
            "which this run did not count again. "
            "If they are new observations, name their batch with --batch or --batch-column."
        )
    if voted:
        write_report(run, [*of_votes.sections(voted), _outcomes_section(summary.outcomes)])
    else:
        write_report(run, _sections(summary, sources))


def _sections(summary: _DecisionSummary, sources: pa.Table) -> list[Section]:
    sections = [_outcomes_section(summary.outcomes)]
    if len(sources) > 0:
        sections.append(_sources_section(sources))

    points = summary.sample.select(["belief", "uncertainty"]).drop_null()
    if len(points) > 1:
        belief = points["belief"].to_numpy()
        uncertainty = points["uncertainty"].to_numpy()
        sections.append(belief_against_uncertainty(belief, uncertainty, None, summary.outcomes.total()))

    rows = summary.least_certain.drop_columns("conflict_per_source")
    sections.append(
        table(
            "The least certain items", "Those whose leading label has the lowest pignistic probability.", rows
        )
    )
    return sections


def _outcomes_section(outcomes: Counter[tuple[str, str | None]]) -> Section:
    commonest = sorted(outcomes, key=lambda outcome: (-outcomes[outcome], str(outcome)))[:_OUTCOMES_SHOWN]
    counts = {label or f"({status})": outcomes[status, label] for status, label in commonest}
    caption = "How many items got each label. A name in brackets is a reason for giving no label."
    return Section("Decisions", caption, bars(counts, "Items"))


def _sources_section(sources: pa.Table) -> Section:
    scores = {row["source"]: row["disagreement"] for row in sources.to_pylist()}
    caption = (
        "How much each source contradicts another source on the same item, on average. 0 is "
        "never, and 1 is always and completely."
    )
    return Section("The sources that disagree most", caption, bars(scores, "Mean conflict (0 to 1)"))
