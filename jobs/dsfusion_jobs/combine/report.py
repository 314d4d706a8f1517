"""What ``combine`` shows: bounded digests of its tables, and their figures."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dsfusion_jobs.combine.fusion import Fusion
from dsfusion_jobs.combine.schemas import SOURCES
from dsfusion_jobs.reports.figures import bars, belief_against_uncertainty
from dsfusion_jobs.reports.page import Section, table
from dsfusion_jobs.runtime.blocks import hash_text

MOST_DISAGREEING = (("disagreement", "descending"), ("source", "ascending"))
_SHOWN = 15
_POINTS = 5_000


def _worst_sources(*tables: pa.Table) -> pa.Table:
    ranked = pa.concat_tables(tables).drop_null().sort_by(list(MOST_DISAGREEING))
    return ranked.take(np.arange(min(_SHOWN, len(ranked))))


def worst_sources(fusion: Fusion) -> pa.Table:
    return fusion.sources.map(_worst_sources).fold(SOURCES.empty_table(), _worst_sources)


@dataclass(frozen=True)
class Digest:
    """Counts of (status, label), a sample of the decisions, and the least certain of them."""

    outcomes: Counter[tuple[str, str | None]]
    sample: pa.Table
    doubtful: pa.Table

    @classmethod
    def of(cls, decisions: pa.Table) -> "Digest":
        groups = decisions.group_by(["status", "label"], use_threads=False).aggregate([([], "count_all")])
        outcomes = Counter({(row["status"], row["label"]): row["count_all"] for row in groups.to_pylist()})
        return cls(outcomes, decisions, decisions)._trimmed()

    def _trimmed(self) -> "Digest":
        sample = self.sample.take(np.argsort(hash_text(self.sample["item"], 1))[:_POINTS])
        least = np.argsort(np.nan_to_num(self.doubtful["pignistic"].to_numpy(), nan=-1), kind="stable")[
            :_SHOWN
        ]
        return Digest(self.outcomes, sample, self.doubtful.take(least))

    def __add__(self, other: "Digest") -> "Digest":
        sample, doubtful = (
            pa.concat_tables(pair) for pair in ((self.sample, other.sample), (self.doubtful, other.doubtful))
        )
        return Digest(self.outcomes + other.outcomes, sample, doubtful)._trimmed()

    def count(self, status: str) -> int:
        return sum(count for (of, _), count in self.outcomes.items() if of == status)


def sections(digest: Digest, sources: pa.Table) -> list[Section]:
    outcomes = sorted(digest.outcomes.items(), key=lambda entry: (-entry[1], str(entry[0])))[: 2 * _SHOWN]
    drawing = bars({label or f"({status})": count for (status, label), count in outcomes}, "Items")
    found = [Section("Decisions", "The commonest outcomes. Those in brackets are not decisions.", drawing)]
    if len(sources):
        scores = dict(zip(sources["source"].to_pylist(), sources["disagreement"].to_pylist(), strict=True))
        caption = "A source's conflict with one other source of the same item, averaged over those sources and items."
        found.append(
            Section("The sources that disagree most", caption, bars(scores, "Mean conflict (0 to 1)"))
        )
    points = digest.sample.select(["belief", "uncertainty"]).drop_null()
    if len(points) > 1:
        belief, uncertainty = (column.to_numpy() for column in points.columns)
        found.append(belief_against_uncertainty(belief, uncertainty, None, digest.outcomes.total()))
    doubtful = digest.doubtful.drop_columns("conflict_per_source")
    return [
        *found,
        table("The least certain items", "By the pignistic probability of the leading label.", doubtful),
    ]
