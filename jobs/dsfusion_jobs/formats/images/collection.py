"""A collection of images or arrays that has been listed, and whose values are not yet read."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import cast
from zipfile import ZipInfo

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.archives import read_members
from dsfusion_jobs.formats.images.arrays import check_unpacked, locate_array
from dsfusion_jobs.formats.images.block import Block, take_known
from dsfusion_jobs.formats.images.decoding import MOST_FILE_BYTES, MOST_PIXELS, decode
from dsfusion_jobs.formats.images.form import ArrayForm, form_of_arrays, form_of_pictures
from dsfusion_jobs.formats.images.pages import split_pages
from dsfusion_jobs.storage.files import File, FileSystem

# How many images are decoded to find the usual shape. Chosen by hand.
_SHAPE_SAMPLE = 51


class ListedCollection(ABC):
    """Templates or candidates, in the order of their input.

    Attributes
    ----------
    path : str
        The folder or file that the user gave.
    kind : str
        Its format, in words.
    count : int
        The number of items.
    files : list of File
        The files that make up the input.
    label_files : list of File
        The files of labels, where those are kept apart. ``labels_path`` is their file or folder.
    names, labels, sources : ndarray of shape (count,), or None
        Text for each item, where it is known.
    remarks : list of str
        What was passed over or assumed, for the user to see.
    """

    kind: str

    def __init__(self, storage: FileSystem, path: str, count: int, files: list[File]) -> None:
        if count == 0:
            raise InputError(
                f"{path} holds no images. Give a folder, archive, manifest or array file that does."
            )
        self.storage = storage
        self.path = path
        self.count = count
        self.files = files
        self.labels_path: str | None = None
        self.label_files: list[File] = []
        self.names: np.ndarray | None = None
        self.labels: np.ndarray | None = None
        self.sources: np.ndarray | None = None
        self.remarks: list[str] = []

    @abstractmethod
    def usual_form(self) -> ArrayForm:
        """The form that suits most items, with their colour and their gaps."""

    def empty_block(self, index: np.ndarray) -> Block:
        """A block of those items, with everything but their arrays."""
        return Block(
            index=index,
            arrays=np.empty(0),
            names=take_known(self.names, index),
            labels=take_known(self.labels, index),
            sources=take_known(self.sources, index),
        )


class ArrayCollection(ListedCollection):
    """One stack of arrays, of shape (items, ...): an IDX or NPY file, or the array ``member`` of an NPZ file."""

    kind = "a stack of arrays"

    def __init__(self, storage: FileSystem, path: str, member: str | None = None) -> None:
        self.array = locate_array(storage, path, member)
        if len(self.array.shape) < 2:
            raise InputError(
                f"{path} holds an array of shape {self.array.shape}, as labels are. Give (images, ...) here."
            )
        super().__init__(storage, path, self.array.shape[0], [storage.file(path)])

    def usual_form(self) -> ArrayForm:
        return form_of_arrays([self.array.shape[1:]])

    def batches(self, keep: np.ndarray, most_items: int, most_bytes: int) -> Iterator[np.ndarray]:
        """The items where ``keep`` is true, in batches that each lie within a stretch of bounded size."""
        stretch = min(most_items, max(1, most_bytes // max(1, self.array.row_bytes)))
        for start in range(0, self.count, stretch):
            if (kept := np.flatnonzero(keep[start : start + stretch])).size:
                yield start + kept


@dataclass(frozen=True)
class ImageFiles:
    """Some images, for any task to read: loose files, or members of the ZIP archive at ``archive``.

    ``pages`` gives each one's page in its file, or None if it is the whole file.
    """

    members: list[File] | list[ZipInfo]
    archive: str | None
    pages: list[int | None]

    def read(self, storage: FileSystem) -> Iterator[tuple[bytes, str]]:
        """Each one's content, and its name for messages. A stack is read once for all its pages."""
        runs = []
        for (member, _), items in groupby(range(len(self.pages)), self._file_of):
            runs.append((member, [page for item in items if (page := self.pages[item]) is not None]))
        files = self._read_whole(storage, [member for member, _ in runs])
        for (content, where), (_, pages) in zip(files, runs, strict=True):
            if not pages:
                yield content, where
                continue
            for page, alone in zip(pages, split_pages(content, pages, where, MOST_PIXELS), strict=True):
                yield alone, f"{where}, page {page + 1}"

    def _file_of(self, item: int) -> tuple[File | ZipInfo, int | None]:
        """Equal for the pages of one stack, and for no other two items."""
        return self.members[item], item if self.pages[item] is None else None

    def _read_whole(self, storage: FileSystem, files: list[File | ZipInfo]) -> Iterable[tuple[bytes, str]]:
        if self.archive is None:
            paths = [file.path for file in cast(list[File], files)]
            return zip(storage.read_each(paths), paths, strict=True)
        members = cast(list[ZipInfo], files)
        wheres = [f"{self.archive}: {member.filename}" for member in members]
        return zip(read_members(storage, self.archive, members), wheres, strict=True)


class ImageCollection(ListedCollection):
    """A file for each item, or a page of one. ``members`` are loose files, or else are inside the archive at ``path``."""

    kind = "image files"
    names: np.ndarray

    def __init__(
        self,
        storage: FileSystem,
        path: str,
        members: Sequence[File | ZipInfo],
        names: list[str],
        pages: Sequence[int | None] = (),
    ) -> None:
        self.zipped = any(isinstance(member, ZipInfo) for member in members)
        self._stored = members
        self.pages = list(pages) or [None] * len(members)
        self.members = [
            File(member.filename, member.file_size) if isinstance(member, ZipInfo) else member
            for member in members
        ]
        files = [storage.file(path)] if self.zipped else list(dict.fromkeys(self.members))
        super().__init__(storage, path, len(members), files)
        self.names = np.array(names, str)
        # Whether the names are paths within a folder or an archive, which may then be read as labels.
        self.is_tree = False
        largest = max(range(self.count), key=lambda item: self.members[item].size)
        check_unpacked(self.where(largest), self.members[largest].size, MOST_FILE_BYTES)

    def where(self, item: int) -> str:
        """The item's file, for messages."""
        member = self.members[item].path
        return f"{self.path}: {member}" if self.zipped else member

    def files_of(self, items: Sequence[int]) -> ImageFiles:
        """The files of those items."""
        members = cast(list[File] | list[ZipInfo], [self._stored[item] for item in items])
        return ImageFiles(members, self.path if self.zipped else None, [self.pages[item] for item in items])

    def arrays(self, items: list[int], in_colour: bool = False) -> Iterator[np.ndarray]:
        """Those items, decoded, each in its own shape."""
        for _, of_file in groupby(items, self.members.__getitem__):
            for content, where in self.files_of(list(of_file)).read(self.storage):
                yield decode(content, where, in_colour)

    def usual_form(self) -> ArrayForm:
        """From an even sample. Among NPY files it includes the largest, which holds the longest series."""
        sample = np.unique(np.linspace(0, self.count - 1, _SHAPE_SAMPLE).astype(int)).tolist()
        if not all(member.path.lower().endswith(".npy") for member in self.members):
            return form_of_pictures(list(self.arrays(sample, in_colour=True)))
        largest = max(range(self.count), key=lambda item: self.members[item].size)
        return form_of_arrays([array.shape for array in self.arrays(sorted({*sample, largest}))])

    def batches(self, keep: np.ndarray, most_items: int, most_bytes: int) -> Iterator[list[int]]:
        """The items where ``keep`` is true, in batches that end once they reach either bound."""
        n_pages = Counter(self.members)
        batch: list[int] = []
        batch_bytes = 0
        for item in np.flatnonzero(keep).tolist():
            batch.append(item)
            batch_bytes += self.members[item].size // n_pages[self.members[item]]
            if len(batch) == most_items or batch_bytes >= most_bytes:
                yield batch
                batch = []
                batch_bytes = 0
        if batch:
            yield batch
