"""A collection of images or arrays: the driver lists it, and the executors load it in blocks."""

import io
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.arrays import check_arrays
from dsfusion_jobs.formats.images.arrays import check_unpacked, open_array, open_zip
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.decoding import MOST_FILE_BYTES, conform, decode
from dsfusion_jobs.runtime.fetch import fetch
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import File, Storage

_BLOCK_BYTES = 4 << 20
_BLOCK_ITEMS = 2048
_BLOCKS_PER_TASK = 4


@dataclass(frozen=True)
class _Plan:
    """A block less its arrays, which are one NPY file if ``wheres`` is None, and else one file each."""

    block: Block
    where: str
    wheres: list[str] | None = None
    packed_sizes: list[int] | None = None


def _load(plan: _Plan, contents: list[bytes], shape: tuple[int, ...]) -> tuple[Block, int]:
    """The block, and how many of its arrays were resized."""
    if plan.wheres is None:
        stack = check_arrays(
            np.load(io.BytesIO(contents[0]), allow_pickle=False), plan.where, plan.block.index
        )
        if stack.shape[1:] == shape:
            return replace(plan.block, arrays=stack), 0
        named: Iterator[tuple[np.ndarray, str]] = ((array, plan.where) for array in stack)
    else:
        if plan.packed_sizes is not None:
            packed = io.BytesIO(contents[0])
            contents = [packed.read(size) for size in plan.packed_sizes]
        named = (
            (check_arrays(decode(content, where)[None], where)[0], where)
            for content, where in zip(contents, plan.wheres, strict=True)
        )
    arrays, resized = [], 0
    for array, where in named:
        resized += array.ndim == 2 == len(shape) and array.shape != shape
        arrays.append(conform(array, shape, where))
    return replace(plan.block, arrays=np.stack(arrays)), resized


class Collection(ABC):
    """``names``, ``labels`` and ``sources`` hold text for each item, where they are known."""

    def __init__(self, storage: Storage, path: str, count: int, files: list[File]) -> None:
        if count == 0:
            raise InputError(
                f"{path} holds no images. Give a folder, archive, manifest or array file that does."
            )
        self.storage, self.path, self.count, self.files = storage, path, count, files
        self.names: np.ndarray | None = None
        self.labels: np.ndarray | None = None
        self.sources: np.ndarray | None = None

    @abstractmethod
    def usual_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _plans(self, run: Run, keep: np.ndarray, most: int) -> Iterator[tuple[_Plan, list[File]]]: ...

    def _block(self, index: np.ndarray) -> Block:
        known = (
            None if values is None else values[index] for values in (self.names, self.labels, self.sources)
        )
        return Block(index, np.empty(0), *known)

    def load(
        self, run: Run, shape: tuple[int, ...], what: str, keep: np.ndarray | None = None
    ) -> "RDD[Block]":
        """The items where ``keep`` is true, in order and in one shape, checked and kept on the executors."""
        keep = np.ones(self.count, bool) if keep is None else keep
        plans = list(self._plans(run, keep, min(_BLOCK_ITEMS, max(1, _BLOCK_BYTES // math.prod(shape)))))
        cores = run.spark.sparkContext.defaultParallelism
        partitions = cores * math.ceil(len(plans) / _BLOCKS_PER_TASK / cores)
        loaded = run.keep(
            fetch(run.spark, plans, partitions).map(lambda pair: _load(pair[0], pair[1], shape))
        )
        if resized := loaded.values().sum():
            run.warn(f"Resized {resized:,} of the {keep.sum():,} {what} to {shape[1]} x {shape[0]} pixels.")
        run.counts |= {what: int(keep.sum()), f"{what}_resized": int(resized)}
        return loaded.keys()


class ArrayCollection(Collection):
    """One stack of arrays in an IDX, NPY or NPZ file. The driver cuts it up, as gzip cannot be split."""

    def __init__(self, storage: Storage, path: str, member: str | None = None) -> None:
        with open_array(storage, path, member) as stream:
            self._shape, self._member = stream.shape, member
        if len(self._shape) < 2:
            raise InputError(
                f"{path} holds an array of shape {self._shape}, as labels are. Give (images, ...) here."
            )
        super().__init__(storage, path, self._shape[0], [storage.file(path)])

    def usual_shape(self) -> tuple[int, ...]:
        return tuple(n for n in self._shape[1:] if n != 1) or (1,)

    def _plans(self, run: Run, keep: np.ndarray, most: int) -> Iterator[tuple[_Plan, list[File]]]:
        with open_array(self.storage, self.path, self._member) as stream:
            each = max(1, math.prod(self._shape[1:]) * stream.dtype.itemsize)
            for start, arrays in stream.blocks(min(most, max(1, _BLOCK_BYTES // each))):
                rows = np.flatnonzero(keep[start : start + len(arrays)])
                if len(rows):
                    content = io.BytesIO()
                    np.save(content, arrays[rows], allow_pickle=False)
                    yield _Plan(self._block(start + rows), self.path), [run.spool(content.getbuffer())]


class ImageCollection(Collection):
    """One file for each item: ``members``, which are inside the archive at ``path`` if it is ``zipped``."""

    def __init__(
        self, storage: Storage, path: str, members: list[File], names: list[str], zipped: bool = False
    ):
        super().__init__(storage, path, len(members), [storage.file(path)] if zipped else members)
        self._members, self._zipped, self.names = members, zipped, np.array(names, str)
        largest = max(range(self.count), key=lambda k: members[k].size)
        check_unpacked(self._where(largest), members[largest].size, MOST_FILE_BYTES)

    def _where(self, item: int) -> str:
        return f"{self.path}: {self._members[item].path}" if self._zipped else self._members[item].path

    def arrays(self, items: list[int]) -> Iterator[np.ndarray]:
        """A few items, decoded on the driver."""
        if self._zipped:
            with open_zip(self.storage, self.path) as archive:
                yield from (decode(archive.read(self._members[k].path), self._where(k)) for k in items)
        else:
            yield from (decode(self.storage.read(self._members[k].path), self._where(k)) for k in items)

    def usual_shape(self) -> tuple[int, ...]:
        """The commonest shape in an even sample, and the smaller of two that tie."""
        items = np.unique(np.linspace(0, self.count - 1, 51).astype(int)).tolist()
        shapes = Counter(array.shape for array in self.arrays(items))
        return max(shapes, key=lambda shape: (shapes[shape], -math.prod(shape)))

    def _runs(self, keep: np.ndarray, most: int) -> Iterator[list[int]]:
        items, size = list[int](), 0
        for item in np.flatnonzero(keep).tolist():
            items.append(item)
            size += self._members[item].size
            if len(items) == most or size >= _BLOCK_BYTES:
                yield items
                items, size = [], 0
        if items:
            yield items

    def _plans(self, run: Run, keep: np.ndarray, most: int) -> Iterator[tuple[_Plan, list[File]]]:
        plans = (
            (
                _Plan(self._block(np.array(items)), self.path, [*map(self._where, items)]),
                [self._members[k] for k in items],
            )
            for items in self._runs(keep, most)
        )
        if not self._zipped:
            yield from plans
            return
        with open_zip(self.storage, self.path) as archive:
            for plan, members in plans:
                contents = [archive.read(member.path) for member in members]
                yield replace(plan, packed_sizes=[*map(len, contents)]), [run.spool(b"".join(contents))]
