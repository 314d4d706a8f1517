"""The heart of ``match``: map each source to mass vectors, and fuse the vectors with ``treeReduce``.

This is the scheme of Napoli 2018, chapter 3. The sources stay on the executors, and the candidates go to them.
"""

from collections.abc import Iterable, Iterator

from pyspark import RDD

from dsfusion_core.matching.evidence_sums import EvidenceSums, add_sums
from dsfusion_core.matching.library import Query
from dsfusion_core.matching.sources import Sources
from dsfusion_jobs.runtime.tasks import map_capped, shared


def fuse_sources(sources: "RDD[Sources]", query: Query) -> list[EvidenceSums]:
    """Fuse what every source says about the query's candidates, by Dempster's rule.

    A mass vector travels as the logarithms of its commonalities. Dempster's rule adds those, so the reduce is
    commutative and associative, and the result does not depend on the partitions.
    """
    with shared(sources.context, query) as broadcast_query:

        def map_to_masses(partition: Iterable[Sources]) -> Iterator[list[EvidenceSums]]:
            sums = broadcast_query.value.map_sources(partition)
            if sums:  # a partition may hold no source
                yield sums

        return map_capped(sources, map_to_masses).treeReduce(add_sums)
