"""Candidates on Spark to matches, a bounded batch at a time."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from pyspark import RDD

from dsfusion_core.matching import Matches
from dsfusion_core.matching.matcher import DescribedCandidates, Matcher
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS, labelled_clues
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.runtime.tasks import map_capped, on_disk, one_partition_at_a_time

# A batch passes through the driver and is broadcast, so its candidates and its results are both kept to 32 MB
# of float32.
_BATCH_VALUES = 1 << 23
_BATCH_CANDIDATES = 32_768

DescribedBlock = tuple[Block, DescribedCandidates]


def _joined(parts: list[DescribedBlock]) -> DescribedBlock:
    blocks = [block for block, _ in parts]
    described = [rows for _, rows in parts]
    return Block.join(blocks), DescribedCandidates.join(described)


def _batches(parts: Iterable[DescribedBlock], most: int) -> Iterator[DescribedBlock]:
    """Join neighbouring blocks while they hold at most ``most`` candidates together."""
    waiting: list[DescribedBlock] = []
    n_waiting = 0
    for block, described in parts:
        if waiting and n_waiting + len(block) > most:
            yield _joined(waiting)
            waiting = []
            n_waiting = 0
        waiting.append((block, described))
        n_waiting += len(block)
    if waiting:
        yield _joined(waiting)


def match_batches(
    library: SparkLibrary,
    matcher: Matcher,
    candidates: "RDD[Block]",
    false_alarms: float = DEFAULT_FALSE_ALARMS,
) -> Iterator[tuple[Block, Matches]]:
    """Describe the candidates on the executors, then put them to the library in order, batch by batch."""

    def describe(blocks: Iterable[Block]) -> Iterator[DescribedBlock]:
        for block in blocks:
            yield block, matcher.describe(block.arrays)

    described = map_capped(candidates, describe)
    on_disk(described).count()  # describe on all executors at once

    values_each = max(math.prod(library.shape), len(library.frame))
    most = min(_BATCH_CANDIDATES, _BATCH_VALUES // values_each)
    for block, rows in _batches(one_partition_at_a_time(described), most):
        yield block, matcher.match(library, rows, false_alarms)
    described.unpersist()


def calibrated(library: SparkLibrary, matcher: Matcher, labelled: "RDD[Block]") -> Matcher:
    """The matcher, with its confidence and prediction sets learned from a calibration set."""
    examples = [
        labelled_clues(matches, np.asarray(block.labels))
        for block, matches in match_batches(library, matcher, labelled)
    ]
    return matcher.calibrated(examples)
