"""The plan for a library that fits an executor: it is sent to the candidates, and nothing is shuffled."""

from collections.abc import Callable, Iterator

from pyspark import RDD

from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_jobs.match.batches import Batch
from dsfusion_jobs.match.search import Matched, Part, Search, SearchedView
from dsfusion_jobs.runtime.fetch import flat_map_reading
from dsfusion_jobs.runtime.shipping import Shipment, WorkerCache
from dsfusion_jobs.runtime.tasks import map_capped
from dsfusion_jobs.storage.files import FileSystem


def _assembled(parts: list[Part]) -> list[Part]:
    """Indexed parts are searched fastest as one."""
    indexed = [part for part in parts if isinstance(part, IndexedSources)]
    return [IndexedSources.join(indexed)] if indexed else parts


def _in_each_worker(view: SearchedView) -> Callable[[FileSystem], list[Part]]:
    """How a task gets all the view's parts. Those of a saved library never pass through the driver."""
    if view.saved is None:
        shipment = Shipment(view.parts, view.sizes, _assembled)
        return lambda _: shipment.value
    read = view.saved.read
    cache: WorkerCache[list[Part]] = WorkerCache(view.parts.context)
    return lambda storage: cache.get(lambda: _assembled(list(read(storage))))


def match_by_broadcast(batches: "RDD[Batch]", search: Search, views: list[SearchedView]) -> "RDD[Matched]":
    """Each task fuses all the sources for its own candidates."""
    parts_of = {view.description: _in_each_worker(view) for view in views}

    def match(storage: FileSystem, batch: Batch) -> Iterator[Matched]:
        block, described = batch
        queries = search.queries(described)
        answers = (query.map_sources(parts_of[description](storage)) for description, query in queries)
        yield block, search.conclude(described, answers)

    folders = [view.saved.folder for view in views if view.saved is not None]
    return map_capped(flat_map_reading(batches, match, folders), iter)
