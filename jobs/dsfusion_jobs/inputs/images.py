"""From the paths that a user gives to templates and candidates on the executors."""

import posixpath
import re

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.images.arrays import first_bytes, is_array, npz_members, open_zip
from dsfusion_jobs.formats.images.decoding import ENDINGS
from dsfusion_jobs.formats.images.labels import read_labels, read_names
from dsfusion_jobs.formats.tables.reader import read_table, table_files
from dsfusion_jobs.inputs.collection import ArrayCollection, Collection, ImageCollection
from dsfusion_jobs.inputs.layout import label_candidates, label_templates
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import File, beside, is_junk

_IDX_IMAGES = re.compile(r"images([-.])idx\d-ubyte(\.gz)?$")


def _images_among(run: Run, path: str, files: list[File], names: list[str], zipped: bool) -> Collection:
    wanted = [name.lower().endswith(ENDINGS) for name in names]
    others = [name for name, image in zip(names, wanted, strict=True) if not image]
    if others and not any(wanted):
        raise InputError(f"{path} holds no images, only {listing(others, 4)}. Give the file that holds them.")
    if others:
        run.warn(f"{path}: passed over {len(others):,} files that are not images: {listing(others, 4)}.")
    kept = np.flatnonzero(wanted)
    return ImageCollection(run.storage, path, [files[k] for k in kept], [names[k] for k in kept], zipped)


def _folder(run: Run, path: str) -> Collection:
    files = list(run.storage.files_below(path))
    if not any(file.path.lower().endswith(ENDINGS) for file in files):
        stacks = [file.path for file in files if _IDX_IMAGES.search(file.path)]
        if len(stacks) == 1:
            return _array_file(run, stacks[0])
        if files and all(file.path.endswith(".parquet") for file in files):
            return _manifest(run, path)
    return _images_among(
        run, path, files, [file.path[len(path) :].lstrip("/") for file in files], zipped=False
    )


def _archive(run: Run, path: str) -> Collection:
    with open_zip(run.storage, path) as archive:
        entries = [(entry.filename.replace("\\", "/").split("/"), entry) for entry in archive.infolist()]
    entries = [
        (parts, entry)
        for parts, entry in entries
        if parts[-1] and not any(is_junk(p) for p in parts if p != ".")
    ]
    entries.sort(key=lambda found: found[0])
    files = [File(entry.filename, entry.file_size) for _, entry in entries]
    if len({file.path for file in files}) < len(files):
        raise InputError(f"{path} holds two files of one name. Pack it again.")
    return _images_among(run, path, files, ["/".join(parts) for parts, _ in entries], zipped=True)


def _array_file(run: Run, path: str) -> Collection:
    """An IDX file takes the labels that lie beside it under the usual name."""
    collection = ArrayCollection(run.storage, path)
    if _IDX_IMAGES.search(path):
        stem = _IDX_IMAGES.sub(r"labels\1idx1-ubyte", path)
        if found := next((name for name in (stem, stem + ".gz") if run.storage.exists(name)), None):
            collection.files.append(run.storage.file(found))
    return collection


def _npz(run: Run, path: str, members: list[str]) -> Collection:
    if "images" not in members:
        raise InputError(f"{path} has no array 'images'; it holds {listing(members)}. Save with images=....")
    collection = ArrayCollection(run.storage, path, "images")
    collection.labels, collection.sources = (
        read_names(run.storage, path, name, collection.count) if name in members else None
        for name in ("labels", "sources")
    )
    return collection


def _manifest(run: Run, path: str) -> Collection:
    table = read_table(run.storage, path, ["path"])
    names, files = table.text("path").tolist(), []
    for row, name in enumerate(names):
        try:
            found = beside(path, name)
            files.append(run.storage.file(run.storage.qualify(found) if ":/" in name else found))
        except InputError as error:
            raise InputError(
                f"{table.place(row)}: {error} Relative paths start at the manifest's folder."
            ) from None
    collection = ImageCollection(run.storage, path, files, names)
    collection.files = [*table_files(run.storage, path), *files]
    collection.labels, collection.sources = (
        table.text(name) if table.has(name) and any(table.text(name, allow_empty=True)) else None
        for name in ("label", "source")
    )
    return collection


def _open(run: Run, path: str, labels: str | None) -> tuple[Collection, bool]:
    """The collection, and whether its folders and file names may be read as labels."""
    tree = False
    if run.storage.is_folder(path):
        collection = _folder(run, path)
        tree = isinstance(collection, ImageCollection) and collection.count == len(collection.files)
    elif is_array(head := first_bytes(run.storage, path)):
        collection = _array_file(run, path)
    elif members := npz_members(run.storage, path):
        collection = _npz(run, path, members)
    elif head.startswith(b"PK"):
        collection, tree = _archive(run, path), True
    elif path.lower().endswith(ENDINGS):
        collection = ImageCollection(run.storage, path, [run.storage.file(path)], [posixpath.basename(path)])
    else:
        collection = _manifest(run, path)
    if labels is None and isinstance(collection, ArrayCollection) and len(collection.files) > 1:
        labels = collection.files[1].path
    if labels is not None:
        collection.labels, sources = read_labels(run.storage, labels, collection.count, collection.names)
        collection.sources = collection.sources if sources is None else sources
        run.fingerprint(labels, table_files(run.storage, labels))
    run.fingerprint(path, collection.files)
    return collection, tree and labels is None


def open_candidates(run: Run, path: str, labels: str | None, layout: str, frame: np.ndarray) -> Collection:
    collection, tree = _open(run, path, labels)
    if tree and isinstance(collection, ImageCollection):
        label_candidates(run, collection, layout, frame)
    if collection.labels is not None and (foreign := ~np.isin(collection.labels, frame)).any():
        strangers = listing(np.unique(collection.labels[foreign]), 4)
        if foreign.all() and labels is not None:
            raise InputError(
                f"{labels}: the labels {strangers} are not among {listing(frame, 4)}. Spell them alike."
            )
        run.warn(
            f"{foreign.sum():,} images in {path} have labels that no template has ({strangers}); they count as errors."
        )
    return collection


def open_templates(run: Run, path: str, labels: str | None, layout: str) -> Collection:
    """List a collection of templates, which must have labels."""
    templates, tree = _open(run, path, labels)
    if tree and isinstance(templates, ImageCollection):
        label_templates(run, templates, layout)
    if templates.labels is None:
        raise InputError(f"{path} has no labels. Add them, or pass --template-labels.")
    return templates
