"""What the plans share: the question put to the library, and the parts of the library that it needs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pyspark import RDD

from dsfusion_core.matching import Matches
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.library import Query
from dsfusion_core.matching.matcher import DescribedCandidates, Matcher
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS
from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.views import View
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.library import SavedParts, SparkLibrary
from dsfusion_jobs.runtime.shipping import partition_bytes
from dsfusion_jobs.runtime.tasks import on_disk

Matched = tuple[Block, Matches]
Part = Sources | IndexedSources


@dataclass(frozen=True, eq=False)
class Search:
    """A matcher and how it is applied. ``top`` is the number of classes whose best source is wanted."""

    matcher: Matcher
    frame: np.ndarray
    false_alarms: float = DEFAULT_FALSE_ALARMS
    top: int = 0

    def queries(self, described: DescribedCandidates) -> Iterator[tuple[Description, Query]]:
        """All that must be asked of the sources."""
        return self.matcher.queries(described, len(self.frame), self.top)

    def conclude(self, described: DescribedCandidates, answers: Iterable[list[EvidenceSums]]) -> Matches:
        """The matches, from all the sources' fused answer to each of the ``queries``, in their order."""
        return self.matcher.conclude(self.frame, described, (sums for (sums,) in answers), self.false_alarms)


@dataclass(frozen=True, eq=False)
class SearchedView:
    """The library as one view searches it, on the executors. ``saved`` is the same, in a saved library."""

    description: Description
    parts: "RDD[Part]"
    saved: SavedParts | None

    @classmethod
    def of(cls, library: SparkLibrary, view: View) -> Self:
        """The parts are computed and kept when they are first used."""
        parts = library.parts(view.description, view.cells)
        saved = library.saved_parts.get((view.description, view.cells is not None))
        return cls(view.description, parts if parts.is_cached else on_disk(parts), saved)

    @cached_property
    def sizes(self) -> list[int]:
        """The bytes in each partition."""
        return partition_bytes(self.parts)

    @property
    def n_bytes(self) -> int:
        """In all."""
        return sum(self.sizes) if self.saved is None else self.saved.n_bytes
