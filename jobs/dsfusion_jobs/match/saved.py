"""The folders that ``--library`` and ``--save-library`` name. docs/library.md says what each use of them does."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.shapes import is_colour_image
from dsfusion_jobs.formats.library.record import LIBRARY, read_library_record
from dsfusion_jobs.match.contents import absent_from, contents_of
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.stored import FittedLibrary, read_library, write_library
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.session import check_shared_folder
from dsfusion_jobs.storage.publishing import (
    finish_replacing,
    read_record,
    real_path,
    refuse_inputs_inside,
    staged,
)


class _UnchangedError(Exception):
    """Leaves the block in which a library is staged, so that the old one stays."""


def refuse_contradictions(
    saved: FittedLibrary, method: str | None, size: tuple[int, int] | None, asked: Invariance
) -> None:
    """The flags that decide a library's description may be repeated, but not changed. None is a flag not given."""

    def refusal(flag: str, fact: str) -> InputError:
        return InputError(
            f"{flag} contradicts the saved library, which {fact}. Leave it out, or build another library."
        )

    assert saved.origin is not None
    own_method = saved.matcher.summary()["method"]
    if method not in (None, own_method):
        raise refusal(f"--method {method}", f"was made by the method {own_method}")
    shape = saved.library.shape
    if size is not None and size != shape[:2]:
        own_size = f"the size {shape[1]}x{shape[0]}" if len(shape) > 1 else f"{shape[0]:,} values"
        raise refusal(f"--size {size[1]}x{size[0]}", f"has templates of {own_size}")
    decided = saved.matcher.invariance
    for trait in asked.matters:
        if trait not in decided.matters + saved.origin.asked.matters:
            raise refusal(f"--matters {trait}", f"gives {trait} no weight")
    for trait in asked.ignored:
        is_absent = trait == "colour" and not is_colour_image(shape)
        if trait not in decided.ignored + saved.origin.asked.ignored and not is_absent:
            raise refusal(f"--ignore {trait}", f"does not ignore {trait}")


@dataclass
class LibraryFolders:
    """A run's libraries: it reads ``source``, and replaces ``target`` by what it writes to ``staging``."""

    run: Run
    source: str | None
    target: str | None = None
    staging: str | None = None
    is_written: bool = False
    _opened: FittedLibrary | None = None

    @property
    def _is_in_place(self) -> bool:
        if self.source is None or self.target is None:
            return False
        return self.run.storage.canonical(self.source) == self.run.storage.canonical(self.target)

    def _target_holds_library(self) -> bool:
        return self.target is not None and read_record(self.run.storage, self.target, LIBRARY) is not None

    def open(self, may_start: bool) -> FittedLibrary | None:
        """The saved library, if one is named. ``may_start`` lets the one that is to be saved not exist yet."""
        if self.source is None or (may_start and self._is_in_place and not self._target_holds_library()):
            return None
        with self.run.step("open", "Opening the library"):
            self._opened = read_library(self.run, self.source)
        return self._opened

    def refuse_losing_templates(self, library: SparkLibrary) -> None:
        """Without ``--overwrite``, another library is replaced only by one that has all its templates."""
        if self.run.settings.overwrite or self._is_in_place or not self._target_holds_library():
            return
        assert self.target is not None
        earlier = read_library(self.run, self.target).library
        frame = np.union1d(earlier.frame, library.frame)
        n_lost = int(absent_from(contents_of(earlier, frame), contents_of(library, frame)).sum())
        if n_lost:
            raise InputError(
                f"--save-library {self.target} holds a library, and {many(n_lost, 'template')} of it would be "
                "lost. Name it as --library too, to add to it, or pass --overwrite to replace it."
            )

    def save(self, fitted: FittedLibrary) -> None:
        """Write the library, unless none was asked for or it is the one that is there."""
        if self.staging is None or self.target is None:
            return
        # A manifest may name files anywhere, so only now are all the inputs known.
        own = f"{self.target}/"
        read = [file.path for file in self.run.files_read if not file.path.startswith(own)]
        refuse_inputs_inside(
            self.run.storage, self.target, {path.rpartition("/")[0] for path in read}, LIBRARY.flag
        )
        if self._is_in_place and fitted is self._opened:
            return
        with self.run.step("save", "Saving the library"):
            write_library(self.run, self.staging, fitted)
        self.is_written = True


@contextmanager
def library_folders(run: Run, library: str | None, save_library: str | None) -> Iterator[LibraryFolders]:
    """Hold the folder to save in, if there is one. It is replaced whole, and only if the block succeeds."""
    storage = run.storage
    source = None if library is None else real_path(storage.qualify(library))
    if source is not None:
        refuse_inputs_inside(storage, run.out, [source])
        refuse_inputs_inside(storage, source, [run.out], "--library")
        finish_replacing(storage, source)
    if save_library is None:
        yield LibraryFolders(run, source)
        return

    target = real_path(storage.qualify(save_library))
    inputs = [path for _, path in run.settings.input_paths()]
    if source is not None and storage.canonical(source) != storage.canonical(target):
        inputs.append(source)
    refuse_inputs_inside(storage, run.out, [target])
    refuse_inputs_inside(storage, target, [run.out, *inputs], LIBRARY.flag)
    if storage.exists(f"{target}/{LIBRARY.name}.json"):
        finish_replacing(storage, target)
        read_library_record(
            storage, target, LIBRARY.flag
        )  # which says more of a damaged one than staged does
    with suppress(_UnchangedError), staged(storage, target, True, LIBRARY) as staging:
        check_shared_folder(run.spark.sparkContext, staging, target)
        folders = LibraryFolders(run, source, target, staging)
        yield folders
        if not folders.is_written:
            raise _UnchangedError
