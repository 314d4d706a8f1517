"""Add templates to a fitted library. The saved templates are regrouped with them, but not described again."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.library import check_frame
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_core.matching.tuning.growing import Growth
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.contents import NAMELESS, Contents, absent_from, contents_of
from dsfusion_jobs.match.library import SparkLibrary, group_numbers
from dsfusion_jobs.match.reading import Templates
from dsfusion_jobs.match.stored import FittedLibrary, named_groups
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import by_number, capped_threads, map_capped, partition_count

_PARTITION_VALUES = 16 << 20  # a task holds its partition whole while it groups the sources
_ALREADY_SAVED = -1


class _Rows(NamedTuple):
    """Templates, or their descriptions or names, on the way to a group."""

    values: np.ndarray
    classes: np.ndarray
    sources: np.ndarray
    are_saved: bool


def _refuse_taken_places(
    classes: np.ndarray, sources: np.ndarray, are_saved: np.ndarray, frame: np.ndarray
) -> None:
    places = np.unique(sources, return_inverse=True)[1] * len(frame) + classes
    taken = np.flatnonzero(~are_saved & np.isin(places, places[are_saved]))
    if len(taken):
        raise InputError(
            f"The library already has another template of class {str(frame[classes[taken[0]]])!r} from source "
            f"{str(sources[taken[0]])!r}. Give the new one a source of another name, or build the library again."
        )


def _as_group(parts: list[_Rows], frame: np.ndarray) -> Sources:
    classes = np.concatenate([part.classes for part in parts])
    sources = np.concatenate([part.sources for part in parts])
    are_saved = np.concatenate([np.full(len(part.classes), part.are_saved) for part in parts])
    _refuse_taken_places(classes, sources, are_saved, frame)
    return Sources.group(np.concatenate([part.values for part in parts]), classes, sources, frame)


@dataclass(frozen=True, eq=False)
class _Regrouping:
    """Merges a table of the saved library with its like for the new templates. All tables get the same groups."""

    old_frame: np.ndarray
    frame: np.ndarray
    are_sources_text: bool
    groups_of: Callable[[np.ndarray], np.ndarray]
    n_partitions: int

    def _by_group(self, old: Sources, are_saved: bool) -> Iterator[tuple[int, _Rows]]:
        classes = np.searchsorted(self.frame, self.old_frame)[old.classes] if are_saved else old.classes
        sources = old.row_names.astype(str) if self.are_sources_text else old.row_names
        groups = self.groups_of(sources)
        for group in np.unique(groups).tolist():
            rows = groups == group
            yield group, _Rows(old.templates[rows], classes[rows], sources[rows], are_saved)

    def __call__(self, saved: "RDD[Sources]", new: "RDD[Sources]") -> "RDD[Sources]":
        saved_rows = saved.flatMap(partial(self._by_group, are_saved=True))
        new_rows = new.flatMap(partial(self._by_group, are_saved=False))
        gathered = by_number(saved_rows.union(new_rows), self.n_partitions).values()
        return gathered.map(partial(_as_group, frame=self.frame))


def _source_numbers(new: Contents, saved: Contents, n_classes: int) -> np.ndarray:
    """For each new template: _ALREADY_SAVED, or else the number that its source gets if it has no name.

    The k-th template of each class forms source k, so each class counts on from its last number.
    """
    is_added = absent_from(new, saved)
    next_numbers = np.zeros(n_classes, np.int64)
    np.maximum.at(next_numbers, saved.classes, saved.source_numbers + 1)
    numbers = np.where(is_added, 0, _ALREADY_SAVED)
    is_numbered = is_added & (new.source_hashes == NAMELESS)
    numbers[is_numbered] = next_numbers[new.classes[is_numbered]] + rank_within(new.classes[is_numbered])
    return numbers


def _block_contents(block: Block, frame: np.ndarray) -> tuple[int, Contents]:
    assert block.labels is not None
    sources = None if block.sources is None else block.sources.astype(str)
    return int(block.index[0]), Contents.of(block.arrays, block.labels, sources, frame)


def _added(block: Block, numbers: np.ndarray, frame: np.ndarray) -> Iterator[tuple[Sources, Sources]]:
    """The block's templates that are not saved yet, and their names."""
    is_added = numbers != _ALREADY_SAVED
    if not is_added.any():
        return
    block = block.take(is_added)
    assert block.labels is not None
    sources = numbers[is_added]
    if block.sources is not None and (block.sources != "").any():
        sources = np.where(block.sources == "", sources.astype(str), block.sources.astype(str))
    classes = np.searchsorted(frame, block.labels)
    names = (block.index if block.names is None else block.names).astype(str)
    yield Sources.group(block.arrays, classes, sources, frame), Sources.group(names, classes, sources, frame)


def _lengthened(group: Sources, shape: tuple[int, ...]) -> Sources:
    """Saved series, filled up with NaN to the length of longer new ones."""
    if group.templates.shape[1:] == shape:
        return group
    padded = np.full((len(group.classes), *shape), np.nan, np.result_type(group.templates, np.float32))
    padded[..., : group.templates.shape[-1]] = group.templates
    return group.with_templates(padded)


@dataclass(frozen=True, eq=False)
class _Addition:
    """The templates that the library lacks, with their names, and how to merge them in."""

    templates: "RDD[Sources]"
    names: "RDD[Sources]"
    n_templates: int
    regroup: _Regrouping


def _find_addition(run: Run, old: SparkLibrary, templates: Templates) -> _Addition | None:
    frame = np.union1d(old.frame, templates.frame)
    shape = templates.form.shape
    check_frame(frame, shape)
    by_block = dict(sorted(templates.blocks.map(partial(_block_contents, frame=frame)).collect()))
    new = Contents.join(list(by_block.values()))
    numbers = _source_numbers(new, contents_of(old, frame), len(frame))
    is_added = numbers != _ALREADY_SAVED
    n_added = int(is_added.sum())
    run.counts |= {"templates_added": n_added, "templates_already_saved": len(numbers) - n_added}
    if n_added == 0:
        return None

    context = run.spark.sparkContext
    block_ends = np.cumsum([len(contents.digests) for contents in by_block.values()])
    of_block = context.broadcast(dict(zip(by_block, np.split(numbers, block_ends[:-1]), strict=True)))
    added = templates.blocks.flatMap(lambda block: _added(block, of_block.value[int(block.index[0])], frame))

    n_templates = old.n_templates + n_added
    were_text = old.groups.map(lambda group: group.names.dtype.kind == "U").first()
    regroup = _Regrouping(
        old.frame,
        frame,
        were_text or bool((new.source_hashes[is_added] != NAMELESS).any()),
        partial(group_numbers, n_templates=n_templates, n_classes=len(frame), shape=shape),
        partition_count(context, run.partitions, n_templates * math.prod(shape), _PARTITION_VALUES),
    )
    return _Addition(added.keys(), added.values(), n_added, regroup)


def _grown(run: Run, old: SparkLibrary, addition: _Addition, shape: tuple[int, ...]) -> SparkLibrary:
    groups = run.keep(addition.regroup(old.groups.map(partial(_lengthened, shape=shape)), addition.templates))
    censuses = groups.map(lambda group: (len(group), bool(np.isnan(group.templates.min())))).collect()
    return SparkLibrary.from_groups(
        groups,
        addition.regroup(named_groups(old), addition.names),
        frame=addition.regroup.frame,
        shape=shape,
        n_templates=old.n_templates + addition.n_templates,
        n_sources=sum(n_sources for n_sources, _ in censuses),
        has_gaps=any(has_gaps for _, has_gaps in censuses),
    )


def add_templates(run: Run, saved: FittedLibrary, templates: Templates) -> FittedLibrary:
    """The library with those of the templates that it lacks. It is the same object if there are none."""
    assert saved.origin is not None
    old = saved.library
    with run.step("add", "Adding the templates"):
        addition = _find_addition(run, old, templates)
        if addition is None:
            return saved
        library = _grown(run, old, addition, templates.form.shape)

    with run.step("fit", "Calibrating again"), capped_threads():
        growth = Growth(library, saved.matcher, old.frame, saved.origin)
        for view, description in zip(saved.matcher.main.views, growth.descriptions, strict=True):
            if not description.is_plain:
                described = map_capped(addition.templates, partial(map, description.of_templates))
                merged = addition.regroup(old.described(view.description), described)
                library.remember(description, run.keep(merged))
        matcher = growth.matcher()

    if growth.outgrown is not None:
        run.warn(
            f"The library's description was learned from {growth.outgrown}. It may match better if it is "
            "built again from all its templates, without --library."
        )
    return replace(saved, library=library, matcher=matcher, form=templates.form, has_own_calibration=False)
