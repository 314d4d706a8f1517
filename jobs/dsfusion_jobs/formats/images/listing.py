"""From the path that a user gives to a listed collection of templates or candidates."""

import io
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from zipfile import ZipInfo

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.images.archives import ZIP_MAGIC, read_members
from dsfusion_jobs.formats.images.arrays import (
    check_unpacked,
    first_bytes,
    is_array,
    npz_members,
    zip_members,
)
from dsfusion_jobs.formats.images.collection import ArrayCollection, ImageCollection, ListedCollection
from dsfusion_jobs.formats.images.columns import USUAL_COLUMNS, ColumnNames
from dsfusion_jobs.formats.images.decoding import ENDINGS, MOST_FILE_BYTES
from dsfusion_jobs.formats.images.labels import read_labels, read_names, remark_on_unknown_labels
from dsfusion_jobs.formats.images.layout import label_candidates, label_templates
from dsfusion_jobs.formats.images.levels import split_to_take
from dsfusion_jobs.formats.images.pages import STACK_ENDINGS, list_pages
from dsfusion_jobs.formats.images.value_rows import read_value_rows
from dsfusion_jobs.formats.tables.listing import anchor_of, is_glob
from dsfusion_jobs.formats.tables.reader import has_column, is_table_folder, read_table, table_files
from dsfusion_jobs.formats.tables.spellings import one_spelling
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, beside, is_junk

# The end of a name such as MNIST's train-images-idx3-ubyte.gz.
IDX_IMAGES = re.compile(r"images([-.])idx\d-ubyte(\.gz)?$")
_NAMES_SHOWN = 4
_SAMPLED_FOR_STACKS = 20  # files; chosen by hand
# The arrays of images and of labels in an NPZ file: ours, those of Keras and MedMNIST, and scikit-learn's.
_NPZ_NAMES = (
    ("images", "labels"),
    ("x_{}", "y_{}"),
    ("X_{}", "y_{}"),
    ("{}_images", "{}_labels"),
    ("x", "y"),
    ("X", "y"),
    ("data", "target"),
)
UNREAD_FORMATS = {
    ".heic": "HEIC",
    ".heif": "HEIC",
    ".avif": "AVIF",
    ".dcm": "DICOM",
    ".pdf": "PDF",
    ".svg": "SVG",
    ".psd": "Photoshop",
    ".jp2": "JPEG 2000",
    ".dng": "DNG",
}


class _Wanted(NamedTuple):
    """What a listing is for: its ``role`` is "templates" or "candidates"."""

    role: str
    labels_are_apart: bool
    columns: ColumnNames


def _advice_on_formats(names: list[str]) -> str:
    """A sentence, with a space before it, if some of these are pictures that we do not read."""
    formats = {UNREAD_FORMATS.get(posixpath.splitext(name)[1].lower()) for name in names} - {None}
    if not formats:
        return ""
    return f" {' and '.join(sorted(map(str, formats)))} is not read: convert it to PNG, as with magick mogrify -format png."


def _is_image(name: str) -> bool:
    return name.lower().endswith(ENDINGS)


def _pages(storage: FileSystem, path: str, file: File | ZipInfo) -> list[int]:
    if isinstance(file, ZipInfo):
        check_unpacked(f"{path}: {file.filename}", file.file_size, MOST_FILE_BYTES)
        return list_pages(io.BytesIO(read_members(storage, path, [file])[0]))
    with storage.open(file.path) as stream:
        return list_pages(stream)


def _images(storage: FileSystem, path: str, files: Mapping[str, File | ZipInfo]) -> ImageCollection:
    """An item for each file, or for each page of a stack. If a sample has no stack, the other files are not opened."""
    may_stack = [name for name in files if name.lower().endswith(STACK_ENDINGS)]
    sample = may_stack[:: 1 + len(may_stack) // _SAMPLED_FOR_STACKS]
    if all(len(_pages(storage, path, files[name])) == 1 for name in sample):
        return ImageCollection(storage, path, list(files.values()), list(files))

    stacks = {name: own for name in may_stack if len(own := _pages(storage, path, files[name])) > 1}
    items = [(name, page) for name in files for page in stacks.get(name, [None])]
    names = [name if page is None else f"{name}[{page + 1}]" for name, page in items]
    collection = ImageCollection(
        storage, path, [files[name] for name, _ in items], names, [page for _, page in items]
    )
    collection.remarks.append(
        f"{path}: each page or frame of {listing(stacks, _NAMES_SHOWN)} was read as an image."
    )
    return collection


def _tree(
    storage: FileSystem, path: str, files: Mapping[str, File | ZipInfo], wanted: _Wanted
) -> ImageCollection:
    """The images among the files of a folder or an archive, which are given by their names within it."""
    names = [name for name in files if _is_image(name)]
    others = [name for name in files if not _is_image(name)]
    shown = listing(others, _NAMES_SHOWN)
    advice = _advice_on_formats(others)
    if others and not names:
        raise InputError(
            f"{path} holds no images, only {shown}.{advice or ' Give the file that holds them.'}"
        )
    split = None if wanted.labels_are_apart else split_to_take(names, wanted.role)
    collection = _images(storage, path, {name: files[name] for name in names if name.startswith(split or "")})
    collection.is_tree = True
    if split:
        collection.remarks.append(
            f"{path} is divided for training and testing, so the {wanted.role} are those in {split}."
        )
    if others:
        collection.remarks.append(
            f"{path}: passed over {len(others):,} files that are not images: {shown}.{advice}"
        )
    return collection


def _folder(storage: FileSystem, path: str, wanted: _Wanted) -> ListedCollection:
    """A folder of images; or one that holds a single IDX stack, or the Parquet parts of a manifest."""
    files = list(storage.files_below(path))
    if not any(_is_image(file.path) for file in files):
        stacks = [file.path for file in files if IDX_IMAGES.search(file.path)]
        if len(stacks) == 1:
            return _array_file(storage, stacks[0])
        if files and all(file.path.endswith(".parquet") for file in files):
            return _table(storage, path, wanted)
    by_name = {file.path.removeprefix(path).lstrip("/"): file for file in files}
    return _tree(storage, path, by_name, wanted)


def _archive(storage: FileSystem, path: str, wanted: _Wanted) -> ImageCollection:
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
    return _tree(storage, path, {name: files[name] for name in ordered}, wanted)


def _array_file(storage: FileSystem, path: str) -> ArrayCollection:
    """An NPY or IDX file. An IDX file takes the labels that lie beside it under the usual name."""
    collection = ArrayCollection(storage, path)
    if IDX_IMAGES.search(path):
        usual_name = IDX_IMAGES.sub(r"labels\1idx1-ubyte", path)
        for labels_path in (usual_name, f"{usual_name}.gz"):
            if storage.exists(labels_path):
                collection.files.append(storage.file(labels_path))
                collection.labels_path = labels_path
                break
    return collection


def _npz(storage: FileSystem, path: str, members: list[str], wanted: _Wanted) -> ArrayCollection:
    split = "train" if wanted.role == "templates" else "test"
    pairs = [(images.format(split), labels.format(split)) for images, labels in _NPZ_NAMES]
    images, labels = next((pair for pair in pairs if pair[0] in members), (None, None))
    if images is None:
        raise InputError(f"{path} has no array 'images'; it holds {listing(members)}. Save with images=....")
    collection = ArrayCollection(storage, path, images)
    if images != "images":
        collection.remarks.append(f"{path}: its array {images!r} was taken as the {wanted.role}.")
    if labels in members:
        collection.labels = read_names(storage, path, labels, collection.count)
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


def _table(storage: FileSystem, path: str, wanted: _Wanted) -> ListedCollection:
    """A manifest of files, or else rows of values."""
    if path.startswith(CATALOG_PREFIX) or has_column(storage, path, "path"):
        return _manifest(storage, path)
    return read_value_rows(storage, path, wanted.columns, wanted.labels_are_apart)


def _by_format(storage: FileSystem, path: str, wanted: _Wanted) -> ListedCollection:
    """List the path as whatever its first bytes, or else its ending, show it to be."""
    if path.startswith(CATALOG_PREFIX) or is_glob(storage, path):
        if _is_image(path):
            raise InputError(
                f"{path} is no file, and a glob cannot name images. Give their folder or a manifest."
            )
        return _table(storage, path, wanted)
    if storage.is_folder(path):
        try:
            return _folder(storage, path, wanted)
        except InputError:
            if not is_table_folder(storage, path, "path"):
                raise
            return _table(storage, path, wanted)
    head = first_bytes(storage, path)
    if is_array(head):
        return _array_file(storage, path)
    if members := npz_members(storage, path):
        return _npz(storage, path, members, wanted)
    if head.startswith(ZIP_MAGIC) and not path.lower().endswith(".xlsx"):
        return _archive(storage, path, wanted)
    if _is_image(path):
        return _images(storage, path, {posixpath.basename(path): storage.file(path)})
    if advice := _advice_on_formats([path]):
        raise InputError(f"{path} cannot be read.{advice}")
    return _table(storage, path, wanted)


def _with_labels(
    storage: FileSystem, path: str, labels_path: str | None, role: str, columns: ColumnNames
) -> ListedCollection:
    """The collection, with the labels of a separate file if it has one."""
    collection = _by_format(storage, path, _Wanted(role, labels_path is not None, columns))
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


def _in_one_spelling(collection: ListedCollection, fixed: Iterable[str] = ()) -> None:
    """macOS writes the accents in a folder's name apart, and pandas may write 1 as 1.0."""
    if collection.labels is not None:
        spellings = one_spelling(set(collection.labels.tolist()), fixed)
        collection.labels = spellings.apply(collection.labels)
        collection.remarks += spellings.remarks


def list_for_inspection(storage: FileSystem, path: str) -> ListedCollection:
    """As templates, but they need no labels."""
    collection = _with_labels(storage, path, None, "templates", USUAL_COLUMNS)
    if isinstance(collection, ImageCollection) and collection.is_tree:
        label_templates(collection, "auto")
    _in_one_spelling(collection)
    return collection


def list_templates(
    storage: FileSystem, path: str, labels_path: str | None, layout: str, columns: ColumnNames = USUAL_COLUMNS
) -> ListedCollection:
    """List templates, which must have labels. ``layout`` says what a folder is: "class", "source" or "auto"."""
    templates = _with_labels(storage, path, labels_path, "templates", columns)
    if labels_path is None and isinstance(templates, ImageCollection) and templates.is_tree:
        label_templates(templates, layout)
    if templates.labels is None:
        raise InputError(f"{path} has no labels. Add them, or pass --template-labels.")
    _in_one_spelling(templates)
    return templates


def list_candidates(
    storage: FileSystem,
    path: str,
    labels_path: str | None,
    layout: str,
    frame: np.ndarray,
    columns: ColumnNames = USUAL_COLUMNS,
) -> ListedCollection:
    """List candidates, with their true labels if they have any. ``frame`` holds the templates' classes."""
    candidates = _with_labels(storage, path, labels_path, "candidates", columns)
    if labels_path is None and isinstance(candidates, ImageCollection) and candidates.is_tree:
        label_candidates(candidates, layout, frame)
    _in_one_spelling(candidates, frame.tolist())
    if candidates.labels is not None:
        counts = Counter(candidates.labels.tolist())
        if remark := remark_on_unknown_labels(path, labels_path, counts, frame):
            candidates.remarks.append(remark)
    return candidates
