"""From the path that a user gives to a listed collection of templates or candidates."""

import posixpath
import re
from collections import Counter
from collections.abc import Mapping
from zipfile import ZipInfo

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.images.archives import ZIP_MAGIC
from dsfusion_jobs.formats.images.arrays import first_bytes, is_array, npz_members, zip_members
from dsfusion_jobs.formats.images.collection import ArrayCollection, ImageCollection, ListedCollection
from dsfusion_jobs.formats.images.decoding import ENDINGS
from dsfusion_jobs.formats.images.labels import read_labels, read_names, remark_on_unknown_labels
from dsfusion_jobs.formats.images.layout import label_candidates, label_templates
from dsfusion_jobs.formats.tables.listing import anchor_of, is_glob
from dsfusion_jobs.formats.tables.reader import is_table_folder, read_table, table_files
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, beside, is_junk

# The end of a name such as MNIST's train-images-idx3-ubyte.gz.
_IDX_IMAGES = re.compile(r"images([-.])idx\d-ubyte(\.gz)?$")
_NAMES_SHOWN = 4


def _is_image(name: str) -> bool:
    return name.lower().endswith(ENDINGS)


def _tree(storage: FileSystem, path: str, files: Mapping[str, File | ZipInfo]) -> ImageCollection:
    """The images among the files of a folder or an archive, which are given by their names within it."""
    names = [name for name in files if _is_image(name)]
    others = [name for name in files if not _is_image(name)]
    shown = listing(others, _NAMES_SHOWN)
    if others and not names:
        raise InputError(f"{path} holds no images, only {shown}. Give the file that holds them.")
    collection = ImageCollection(storage, path, [files[name] for name in names], names)
    collection.is_tree = True
    if others:
        collection.remarks.append(f"{path}: passed over {len(others):,} files that are not images: {shown}.")
    return collection


def _folder(storage: FileSystem, path: str) -> ListedCollection:
    """A folder of images; or one that holds a single IDX stack, or the Parquet parts of a manifest."""
    files = list(storage.files_below(path))
    if not any(_is_image(file.path) for file in files):
        stacks = [file.path for file in files if _IDX_IMAGES.search(file.path)]
        if len(stacks) == 1:
            return _array_file(storage, stacks[0])
        if files and all(file.path.endswith(".parquet") for file in files):
            return _manifest(storage, path)
    by_name = {file.path.removeprefix(path).lstrip("/"): file for file in files}
    return _tree(storage, path, by_name)


def _archive(storage: FileSystem, path: str) -> ImageCollection:
    files: dict[str, ZipInfo] = {}
    for member in zip_members(storage, path):
        name = member.filename.replace("\\", "/")
        parts = name.split("/")
        is_folder = parts[-1] == ""
        if is_folder or any(is_junk(part) for part in parts if part != "."):
            continue
        if name in files:
            raise InputError(f"{path} holds two files of one name. Pack it again.")
        files[name] = member
    # In the order that the unpacked folder would have.
    ordered = sorted(files, key=lambda name: name.split("/"))
    return _tree(storage, path, {name: files[name] for name in ordered})


def _array_file(storage: FileSystem, path: str) -> ArrayCollection:
    """An NPY or IDX file. An IDX file takes the labels that lie beside it under the usual name."""
    collection = ArrayCollection(storage, path)
    if _IDX_IMAGES.search(path):
        usual_name = _IDX_IMAGES.sub(r"labels\1idx1-ubyte", path)
        for labels_path in (usual_name, f"{usual_name}.gz"):
            if storage.exists(labels_path):
                collection.files.append(storage.file(labels_path))
                collection.labels_path = labels_path
                break
    return collection


def _npz(storage: FileSystem, path: str, members: list[str]) -> ArrayCollection:
    if "images" not in members:
        raise InputError(f"{path} has no array 'images'; it holds {listing(members)}. Save with images=....")
    collection = ArrayCollection(storage, path, "images")
    if "labels" in members:
        collection.labels = read_names(storage, path, "labels", collection.count)
    if "sources" in members:
        collection.sources = read_names(storage, path, "sources", collection.count)
    return collection


def _optional_column(table: Table, name: str) -> np.ndarray | None:
    """None if the column is absent or wholly empty. One that is partly empty is an error."""
    if table.has(name) and any(table.text(name, allow_empty=True)):
        return table.text(name)
    return None


def _manifest(storage: FileSystem, path: str) -> ImageCollection:
    table = read_table(storage, path, ["path"])
    names = table.text("path").tolist()
    anchor = anchor_of(storage, path)
    members = []
    for row, name in enumerate(names):
        try:
            image_path = beside(anchor, name)
            if ":/" in name:
                image_path = storage.qualify(image_path)
            members.append(storage.file(image_path))
        except InputError as error:
            raise InputError(
                f"{table.place(row)}: {error} Relative paths start at the manifest's folder."
            ) from None
    collection = ImageCollection(storage, path, members, names)
    collection.files = table_files(storage, path) + members
    collection.labels = _optional_column(table, "label")
    collection.sources = _optional_column(table, "source")
    return collection


def _by_format(storage: FileSystem, path: str) -> ListedCollection:
    """List the path as whatever its first bytes, or else its ending, show it to be."""
    if path.startswith(CATALOG_PREFIX) or is_glob(storage, path):
        if _is_image(path):
            raise InputError(
                f"{path} is no file, and a glob cannot name images. Give their folder or a manifest."
            )
        return _manifest(storage, path)
    if storage.is_folder(path):
        try:
            return _folder(storage, path)
        except InputError:
            if not is_table_folder(storage, path, "path"):
                raise
            return _manifest(storage, path)
    head = first_bytes(storage, path)
    if is_array(head):
        return _array_file(storage, path)
    if members := npz_members(storage, path):
        return _npz(storage, path, members)
    if head.startswith(ZIP_MAGIC):
        return _archive(storage, path)
    if _is_image(path):
        return ImageCollection(storage, path, [storage.file(path)], [posixpath.basename(path)])
    return _manifest(storage, path)


def _with_labels(storage: FileSystem, path: str, labels_path: str | None) -> ListedCollection:
    """The collection, with the labels of a separate file if it has one."""
    collection = _by_format(storage, path)
    if labels_path is not None:
        collection.labels_path = labels_path
    if collection.labels_path is not None:
        collection.labels, sources = read_labels(
            storage, collection.labels_path, collection.count, collection.names
        )
        if sources is not None:
            collection.sources = sources
        collection.label_files = table_files(storage, collection.labels_path)
    return collection


def list_templates(storage: FileSystem, path: str, labels_path: str | None, layout: str) -> ListedCollection:
    """List templates, which must have labels. ``layout`` says what a folder is: "class", "source" or "auto"."""
    templates = _with_labels(storage, path, labels_path)
    if labels_path is None and isinstance(templates, ImageCollection) and templates.is_tree:
        label_templates(templates, layout)
    if templates.labels is None:
        raise InputError(f"{path} has no labels. Add them, or pass --template-labels.")
    return templates


def list_candidates(
    storage: FileSystem, path: str, labels_path: str | None, layout: str, frame: np.ndarray
) -> ListedCollection:
    """List candidates, with their true labels if they have any. ``frame`` holds the templates' classes."""
    candidates = _with_labels(storage, path, labels_path)
    if labels_path is None and isinstance(candidates, ImageCollection) and candidates.is_tree:
        label_candidates(candidates, layout, frame)
    if candidates.labels is not None:
        counts = Counter(candidates.labels.tolist())
        if remark := remark_on_unknown_labels(path, labels_path, counts, frame):
            candidates.remarks.append(remark)
    return candidates
