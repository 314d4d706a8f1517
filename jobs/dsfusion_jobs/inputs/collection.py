"""A listed collection of images or arrays, loaded in blocks on the executors."""

import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from pyspark import RDD

from dsfusion_jobs.formats.images.arrays import open_zip
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.collection import ArrayCollection, ImageCollection, ListedCollection
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.runtime.fetch import fetch
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import File

# Bounds on the memory of a block and of a task. All chosen by hand.
_BLOCK_BYTES = 4 << 20
_BLOCK_ITEMS = 2048
_BLOCKS_PER_TASK = 4


def _in_one_shape(
    block: Block, named: Iterable[tuple[np.ndarray, str]], form: ArrayForm
) -> tuple[Block, int]:
    """The block with these (array, name for messages) in it, and how many of them were resized."""
    arrays = []
    resized = 0
    for array, where in named:
        if form.resizes(array):
            resized += 1
        arrays.append(form.conform(array, where))
    return replace(block, arrays=np.stack(arrays)), resized


@dataclass(frozen=True)
class _StackToLoad:
    """A block whose arrays arrive as one NPY file. ``where`` names the input, for messages."""

    block: Block
    where: str

    def load(self, contents: list[bytes], form: ArrayForm) -> tuple[Block, int]:
        stack = np.load(io.BytesIO(contents[0]), allow_pickle=False)
        stack = form.check(stack, self.where, self.block.index)
        if stack.shape[1:] == form.shape:
            return replace(self.block, arrays=stack), 0
        return _in_one_shape(self.block, [(array, self.where) for array in stack], form)


@dataclass(frozen=True)
class _ImagesToLoad:
    """A block whose images arrive as a file each; or, given ``packed_sizes``, end to end in one file."""

    block: Block
    wheres: list[str]
    packed_sizes: list[int] | None = None

    def load(self, contents: list[bytes], form: ArrayForm) -> tuple[Block, int]:
        if self.packed_sizes is not None:
            packed = io.BytesIO(contents[0])
            contents = [packed.read(size) for size in self.packed_sizes]
        files = zip(contents, self.wheres, strict=True)
        decoded = ((form.decode(content, where), where) for content, where in files)
        return _in_one_shape(self.block, decoded, form)


_BlockPlan = tuple[_StackToLoad | _ImagesToLoad, list[File]]
"""A block that is still to be loaded, and the files that it needs."""


def _plan_stacks(
    run: Run, listed: ArrayCollection, keep: np.ndarray, most_items: int
) -> Iterator[_BlockPlan]:
    """The driver cuts the stack into scratch files, as gzip cannot be split."""
    for index, arrays in listed.stacks(keep, most_items, _BLOCK_BYTES):
        content = io.BytesIO()
        np.save(content, arrays, allow_pickle=False)
        yield _StackToLoad(listed.empty_block(index), listed.path), [run.spool(content.getbuffer())]


def _plan_images(
    run: Run, listed: ImageCollection, keep: np.ndarray, most_items: int
) -> Iterator[_BlockPlan]:
    """Executors read loose images themselves. The driver unpacks an archive into scratch files."""

    def to_load(items: list[int]) -> _ImagesToLoad:
        return _ImagesToLoad(listed.empty_block(np.array(items)), [listed.where(item) for item in items])

    batches = listed.batches(keep, most_items, _BLOCK_BYTES)
    if not listed.zipped:
        for items in batches:
            yield to_load(items), [listed.members[item] for item in items]
        return
    with open_zip(listed.storage, listed.path) as archive:
        for items in batches:
            contents = [archive.read(listed.members[item].path) for item in items]
            sizes = [len(content) for content in contents]
            yield replace(to_load(items), packed_sizes=sizes), [run.spool(b"".join(contents))]


class Collection:
    """Templates or candidates that a run can load. The attributes are those of the ``ListedCollection``."""

    def __init__(self, listed: ListedCollection) -> None:
        self._listed = listed
        self.path = listed.path
        self.count = listed.count
        self.names = listed.names
        self.labels = listed.labels
        self.sources = listed.sources

    def usual_form(self) -> ArrayForm:
        """The form that suits most items."""
        return self._listed.usual_form()

    def _plan(self, run: Run, keep: np.ndarray, most_items: int) -> Iterator[_BlockPlan]:
        if isinstance(self._listed, ArrayCollection):
            return _plan_stacks(run, self._listed, keep, most_items)
        assert isinstance(self._listed, ImageCollection)
        return _plan_images(run, self._listed, keep, most_items)

    def load(self, run: Run, form: ArrayForm, what: str, keep: np.ndarray | None = None) -> "RDD[Block]":
        """The items where ``keep`` is true, in order and in one shape, checked and kept on the executors.

        ``what`` names them in the run's counts and warnings: "templates" or "candidates".
        """
        if keep is None:
            keep = np.ones(self.count, bool)
        most_items = min(_BLOCK_ITEMS, max(1, _BLOCK_BYTES // math.prod(form.shape)))
        plans = list(self._plan(run, keep, most_items))

        def load_block(fetched: tuple[_StackToLoad | _ImagesToLoad, list[bytes]]) -> tuple[Block, int]:
            to_load, contents = fetched
            return to_load.load(contents, form)

        # Whole waves of tasks, so that no core idles at the end.
        cores = run.spark.sparkContext.defaultParallelism
        partitions = cores * math.ceil(len(plans) / _BLOCKS_PER_TASK / cores)
        loaded = run.keep(fetch(run.spark, plans, partitions).map(load_block))

        resized = loaded.values().sum()
        if resized:
            height, width = form.shape[:2]
            run.warn(f"Resized {resized:,} of the {keep.sum():,} {what} to {width} x {height} pixels.")
        run.counts |= {what: int(keep.sum()), f"{what}_resized": int(resized)}
        return loaded.keys()
