"""The plan for a library that fits an executor: it is sent to the candidates, and nothing is shuffled."""

from collections.abc import Iterable, Iterator

from pyspark import RDD

from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_jobs.match.batches import Batch
from dsfusion_jobs.match.search import Matched, Part, Search, SearchedView
from dsfusion_jobs.runtime.shipping import Shipment
from dsfusion_jobs.runtime.tasks import map_capped


def _assembled(parts: list[Part]) -> list[Part]:
    """Indexed parts are searched fastest as one."""
    indexed = [part for part in parts if isinstance(part, IndexedSources)]
    return [IndexedSources.join(indexed)] if indexed else parts


def match_by_broadcast(batches: "RDD[Batch]", search: Search, views: list[SearchedView]) -> "RDD[Matched]":
    """Each task fuses all the sources for its own candidates."""
    shipments = {view.description: Shipment(view.parts, view.sizes, _assembled) for view in views}

    def match(own_batches: Iterable[Batch]) -> Iterator[Matched]:
        for block, described in own_batches:
            queries = search.queries(described)
            answers = (query.map_sources(shipments[description].value) for description, query in queries)
            yield block, search.conclude(described, answers)

    return map_capped(batches, match)
