"""A listed collection of images or arrays, loaded in blocks on the executors."""

import io
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyspark import RDD

from dsfusion_jobs.formats.images.account import account_of_items
from dsfusion_jobs.formats.images.arrays import StoredArray
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.collection import (
    ArrayCollection,
    ImageCollection,
    ImageFiles,
    ListedCollection,
)
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.formats.images.value_rows import RowCollection
from dsfusion_jobs.inputs.accounts import record_account
from dsfusion_jobs.runtime.fetch import read_on_executors
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import by_number, partition_count
from dsfusion_jobs.storage.files import FileSystem

# Bounds on the memory of a block and of a task. All chosen by hand.
BLOCK_BYTES = 4 << 20
_BLOCK_ITEMS = 2048
_BLOCKS_PER_TASK = 4


def block_partitions(run: Run, n_blocks: int) -> int:
    """Whole waves of tasks, so that no core idles at the end."""
    wanted = partition_count(run.spark.sparkContext, run.partitions, n_blocks, _BLOCKS_PER_TASK)
    return max(1, min(wanted, n_blocks))


def _rows_spanned(block: Block) -> range:
    return range(int(block.index[0]), int(block.index[-1]) + 1)


def _filled(block: Block, spanned: np.ndarray) -> Block:
    """The block with its own arrays, from all the rows that it spans."""
    return replace(block, arrays=spanned[block.index - block.index[0]])


def _read_by_range(run: Run, array: StoredArray, blocks: list[Block]) -> "RDD[Block]":
    """Each task reads its own rows."""

    def read(storage: FileSystem, block: Block) -> Iterator[Block]:
        # An NPZ's checksum covers the whole array, so one task also passes over all of it.
        if array.member is not None and block.index[0] == first_item:
            list(array.read_through(storage, []))
        yield _filled(block, array.read_range(storage, _rows_spanned(block)))

    first_item = blocks[0].index[0] if blocks else None
    return read_on_executors(run.spark, blocks, block_partitions(run, len(blocks)), read, [array.path])


def _read_in_one_pass(run: Run, array: StoredArray, blocks: list[Block]) -> "RDD[Block]":
    """One task reads it all, since a compressed stream cannot be split. A shuffle deals out the blocks."""

    def read(storage: FileSystem, blocks: list[Block]) -> Iterator[tuple[int, Block]]:
        stacks = array.read_through(storage, [_rows_spanned(block) for block in blocks])
        for number, spanned in enumerate(stacks):
            yield number, _filled(blocks[number], spanned)

    numbered = read_on_executors(run.spark, [blocks], 1, read, [array.path])
    partitions = block_partitions(run, len(blocks))
    if partitions == 1:
        return numbered.values()
    return by_number(numbered, partitions, len(blocks)).flatMap(lambda group: group[1])


def _load_stacks(
    run: Run, listed: ArrayCollection, form: ArrayForm, keep: np.ndarray, most_items: int
) -> "RDD[tuple[Block, int]]":
    path = listed.path

    def conform(block: Block) -> tuple[Block, int]:
        stack = form.check(block.arrays, path, block.index)
        if stack.shape[1:] == form.shape:
            return replace(block, arrays=stack), 0
        arrays, n_resized = form.stack((array, path) for array in stack)
        return replace(block, arrays=arrays), n_resized

    blocks = [listed.empty_block(index) for index in listed.batches(keep, most_items, BLOCK_BYTES)]
    read = _read_in_one_pass if listed.array.offset is None else _read_by_range
    return read(run, listed.array, blocks).map(conform)


def _spooled(run: Run, rows: RowCollection) -> ArrayCollection:
    """The rows in a scratch file, from which each task reads its own."""
    content = io.BytesIO()
    np.save(content, rows.values)
    stack = ArrayCollection(run.storage, run.spool(content.getbuffer()).path)
    stack.path = rows.path
    stack.names = rows.names
    stack.labels = rows.labels
    stack.sources = rows.sources
    return stack


def _load_images(
    run: Run, listed: ImageCollection, form: ArrayForm, keep: np.ndarray, most_items: int
) -> "RDD[tuple[Block, int]]":
    def load(storage: FileSystem, plan: tuple[Block, ImageFiles]) -> Iterator[tuple[Block, int]]:
        block, files = plan
        decoded = ((form.decode(content, where), where) for content, where in files.read(storage))
        arrays, n_resized = form.stack(decoded)
        yield replace(block, arrays=arrays), n_resized

    batches = listed.batches(keep, most_items, BLOCK_BYTES)
    plans = [(listed.empty_block(np.array(items)), listed.files_of(items)) for items in batches]
    paths = (file.path for file in listed.files)
    return read_on_executors(run.spark, plans, block_partitions(run, len(plans)), load, paths)


class Collection(ABC):
    """Templates or candidates that a run can load.

    Attributes
    ----------
    path : str
        The folder, file or table that the user gave.
    kind, remarks : str, sequence of str
        Its format in words, and what its listing passed over or assumed.
    count : int
        The number of items.
    label_counts : mapping
        How many items have each label. It is empty if they have no labels.
    """

    path: str
    kind: str
    remarks: Sequence[str] = ()
    count: int
    label_counts: Mapping[str, int]

    @property
    def classes(self) -> np.ndarray:
        """The different labels, sorted."""
        return np.array(sorted(self.label_counts), str)

    @abstractmethod
    def text(self, role: str) -> np.ndarray | None:
        """Every item's "id", "label" or "source", on the driver; or None if that is unknown."""

    @abstractmethod
    def usual_form(self) -> ArrayForm:
        """The form that suits most items."""

    def longest_form(self) -> ArrayForm:
        """The same, but long enough for every item if they could be series."""
        return self.usual_form()

    @abstractmethod
    def _blocks(
        self, run: Run, form: ArrayForm, what: str, keep: np.ndarray | None, most_items: int
    ) -> "RDD[tuple[Block, int]]":
        """Blocks of at most that many items, each with the number of its items that were resized."""

    def load(self, run: Run, form: ArrayForm, what: str, keep: np.ndarray | None = None) -> "RDD[Block]":
        """The items where ``keep`` is true, in order and in one shape, checked and kept on the executors.

        ``what`` names them in the run's counts and warnings: "templates", "candidates" or "calibration".
        """
        most_items = min(_BLOCK_ITEMS, max(1, BLOCK_BYTES // math.prod(form.shape)))
        loaded = run.keep(self._blocks(run, form, what, keep, most_items))
        count = self.count if keep is None else int(keep.sum())
        resized = loaded.values().sum()
        if resized:
            height, width = form.shape[:2]
            run.warn(f"Resized {resized:,} of the {count:,} {what} to {width} x {height} pixels.")
        run.counts |= {what: count, f"{what}_resized": int(resized)}
        record_account(
            run,
            account_of_items(self.path, self.kind, self.count, form.shape, self.label_counts, self.remarks),
        )
        return loaded.keys()


class FileCollection(Collection):
    """Image files, or a stack of arrays in one file."""

    def __init__(self, listed: ListedCollection) -> None:
        self._listed = listed
        self.path = listed.path
        self.kind = listed.kind
        self.remarks = listed.remarks
        self.count = listed.count
        self.label_counts = Counter(() if listed.labels is None else listed.labels.tolist())

    def text(self, role: str) -> np.ndarray | None:
        return {"id": self._listed.names, "label": self._listed.labels, "source": self._listed.sources}[role]

    def usual_form(self) -> ArrayForm:
        return self._listed.usual_form()

    def _blocks(
        self, run: Run, form: ArrayForm, what: str, keep: np.ndarray | None, most_items: int
    ) -> "RDD[tuple[Block, int]]":
        if keep is None:
            keep = np.ones(self.count, bool)
        if isinstance(self._listed, RowCollection):
            return _load_stacks(run, _spooled(run, self._listed), form, keep, most_items)
        if isinstance(self._listed, ArrayCollection):
            return _load_stacks(run, self._listed, form, keep, most_items)
        assert isinstance(self._listed, ImageCollection)
        return _load_images(run, self._listed, form, keep, most_items)
