"""What a task makes of its matches: the rows of each table, and a summary for the driver."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.ranking import RANKING, TemplateNames, ranking_table
from dsfusion_jobs.match.search import Matched
from dsfusion_jobs.match.summary import MatchSummary, draw_order
from dsfusion_jobs.match.tables import EVIDENCE, MATCHES, evidence_table, matches_table
from dsfusion_jobs.runtime.shipping import Shipment

SCHEMAS = {"matches": MATCHES, "evidence": EVIDENCE, "ranking": RANKING}


class Checked(NamedTuple):
    """Candidates to match again exactly, with the choice and the confidence that they were given."""

    block: Block
    choice: np.ndarray
    confidence: np.ndarray


@dataclass(frozen=True, eq=False)
class Digest:
    """All that the driver learns of some answers: their summary, each table's rows, and the candidates to check."""

    summary: MatchSummary
    n_rows: Counter[str]
    checked: list[Checked]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.summary + other.summary, self.n_rows + other.n_rows, self.checked + other.checked
        )


@dataclass(frozen=True, eq=False)
class Answers:
    """Of one batch: its rows of each table, by the table's name, and their digest."""

    tables: dict[str, pa.Table]
    digest: Digest


@dataclass(frozen=True, eq=False)
class Answering:
    """What is asked for. Called in a task, it turns matches into answers.

    Attributes
    ----------
    n_sources : int
        Of the library.
    is_labelled : bool
        Whether the candidates' labels are to be scored.
    coverage, as_source, top
        As the flags.
    names : Shipment or None
        Of the templates, for the ranking.
    checked_share, checked_from : float
        The share of the candidates to match again exactly, and where in their order of drawing it starts.
    """

    n_sources: int
    is_labelled: bool
    coverage: float | None
    as_source: str | None
    top: int
    names: Shipment[TemplateNames] | None
    checked_share: float
    checked_from: float

    @property
    def table_names(self) -> list[str]:
        """The tables that are made."""
        is_made = {"matches": True, "evidence": self.as_source is not None, "ranking": self.names is not None}
        return [name for name in SCHEMAS if is_made[name]]

    def __call__(self, batches: Iterable[Matched]) -> Iterator[Answers]:
        for block, matches in batches:
            tables = {"matches": matches_table(block, matches, self.n_sources, self.coverage)}
            if self.as_source is not None:
                tables["evidence"] = evidence_table(tables["matches"], self.as_source)
            if self.names is not None:
                tables["ranking"] = ranking_table(block, matches, self.top, self.names.value)

            summary = MatchSummary.of(block, matches, self.coverage, self.is_labelled)
            n_rows = Counter({name: len(table) for name, table in tables.items()})
            is_checked = (draw_order(block.index) - self.checked_from) % 1 < self.checked_share
            checked = []
            if is_checked.any():
                confidence = tables["matches"]["confidence"].to_numpy()
                checked = [
                    Checked(block.take(is_checked), matches.choice[is_checked], confidence[is_checked])
                ]
            yield Answers(tables, Digest(summary, n_rows, checked))
