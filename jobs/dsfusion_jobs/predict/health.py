"""Checking the whole table, and each of its subjects or records, for faults that no single row shows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import RDD

from dsfusion_core.learning.checks.health import Examiner, ViewHealth
from dsfusion_core.learning.checks.survey import StuckSpan, Survey
from dsfusion_core.learning.shared.verdict import Verdict

MOST_ORIGINS = 10_000
"""With more subjects or records, only the whole table is checked. It bounds the driver's memory."""

HEALTH = pa.schema(
    [
        ("subject", pa.string()),
        ("record", pa.string()),
        ("view", pa.string()),
        ("rows", pa.int64()),
        ("status", pa.string()),
        ("missing_share", pa.float64()),
        ("discounted_share", pa.float64()),
        ("columns", pa.list_(pa.string())),
        ("finding", pa.string()),
    ]
)


class Origin(NamedTuple):
    """Whose rows these are. Either name is empty if the table has no such column."""

    subject: str
    record: str


WHOLE_TABLE = Origin("", "")
_TOO_MANY = Origin("\0", "")  # stands in for the surveys of a partition that had too many origins


def rows_by_origin(subjects: np.ndarray, records: np.ndarray) -> dict[Origin, np.ndarray]:
    """The positions of each origin's rows in a block. Rows that name nobody are only of the whole table."""
    rows = pd.Series(np.zeros(len(subjects))).groupby([subjects, records], sort=False).indices
    return {Origin(*map(str, names)): own for names, own in rows.items() if any(names)}


class Surveyor:
    """Gathers the surveys of one partition, whose blocks come in order."""

    def __init__(self, examiner: Examiner) -> None:
        self.examiner = examiner
        self.surveys: dict[Origin, Survey] = {}

    def add(self, x: np.ndarray, first_row: int, verdict: Verdict, origins: dict[Origin, np.ndarray]) -> None:
        """Take the next block."""
        whole = self._survey(x, first_row + np.arange(len(x)), verdict)
        self._extend(WHOLE_TABLE, whole)
        if _TOO_MANY in self.surveys:
            return
        if len(self.surveys.keys() | origins.keys()) > MOST_ORIGINS + 1:
            self.surveys = {WHOLE_TABLE: self.surveys[WHOLE_TABLE], _TOO_MANY: whole}
            return
        for origin, rows in origins.items():
            own = (
                whole if len(rows) == len(x) else self._survey(x[rows], first_row + rows, verdict.take(rows))
            )
            self._extend(origin, own)

    def _survey(self, x: np.ndarray, row_numbers: np.ndarray, verdict: Verdict) -> Survey:
        return Survey.of(x, row_numbers, verdict, self.examiner.habits, self.examiner.parts)

    def _extend(self, origin: Origin, survey: Survey) -> None:
        self.surveys[origin] = _in_order(self.examiner, [self.surveys.get(origin), survey])


def _in_order(examiner: Examiner, surveys: Iterable[Survey | None]) -> Survey:
    ordered = sorted(filter(None, surveys), key=lambda survey: survey.head.first_row[0])
    return reduce(lambda earlier, later: earlier.then(later, examiner.habits, examiner.parts), ordered)


@dataclass(frozen=True, eq=False)
class Checkup:
    """The health of the whole table, and then of each origin."""

    views: dict[Origin, list[ViewHealth]]
    stuck: dict[Origin, list[StuckSpan]]  # only those that have any
    has_too_many_origins: bool = False

    def table(self) -> pa.Table:
        """The table ``health``."""
        rows = [
            {"subject": origin.subject or None, "record": origin.record or None, **asdict(health)}
            for origin, views in self.views.items()
            for health in views
        ]
        return pa.Table.from_pylist(rows, HEALTH)

    def stuck_cells(
        self, examiner: Examiner, shape: tuple[int, ...], first_row: int, origins: dict[Origin, np.ndarray]
    ) -> np.ndarray:
        """Which of a block's (rows, features) cells lie in a stuck run."""
        is_stuck = np.zeros(shape, bool)
        for origin, rows in {WHOLE_TABLE: np.arange(shape[0]), **origins}.items():
            for span in self.stuck.get(origin, ()):
                start, end = np.searchsorted(
                    rows, [span.first_row - first_row, span.last_row + 1 - first_row]
                )
                is_stuck[np.ix_(rows[start:end], examiner.columns_of(span))] = True
        return is_stuck


class _Examined(NamedTuple):
    origin: Origin
    views: list[ViewHealth]
    spans: list[StuckSpan]


def _examine(examiner: Examiner, surveys: Iterable[tuple[Origin, Survey]]) -> Iterator[_Examined]:
    by_origin = defaultdict(list)
    for origin, survey in surveys:
        by_origin[origin].append(survey)
    for origin, own in by_origin.items():
        whole = _in_order(examiner, own)
        spans = whole.stuck_spans(examiner.habits)
        yield _Examined(origin, examiner.examine(whole, spans), spans)


def check_up(surveys: "RDD[tuple[Origin, Survey]]", examiner: Examiner, has_origins: bool) -> Checkup:
    """Join the partitions' surveys of each origin, and judge them."""
    if has_origins:
        together = surveys.partitionBy(surveys.context.defaultParallelism)
        broadcast = surveys.context.broadcast(examiner)
        examined = together.mapPartitions(lambda own: _examine(broadcast.value, own)).take(MOST_ORIGINS + 2)
        has_too_many = len(examined) > MOST_ORIGINS + 1 or any(one.origin == _TOO_MANY for one in examined)
    if not has_origins or has_too_many:
        of_whole_table = surveys.filter(lambda pair: pair[0] == WHOLE_TABLE).collect()
        examined = list(_examine(examiner, of_whole_table))

    examined.sort(key=lambda one: one.origin)
    return Checkup(
        views={one.origin: one.views for one in examined},
        stuck={one.origin: one.spans for one in examined if one.spans},
        has_too_many_origins=has_origins and has_too_many,
    )
