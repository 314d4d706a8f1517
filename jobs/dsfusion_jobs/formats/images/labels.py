"""Labels and sources that are kept apart from the images."""

import posixpath
import re
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.images.arrays import first_bytes, is_array, npz_members, open_array
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.listing import is_glob
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX

# The columns that may say which image a row is for, in order of preference.
_NAME_COLUMNS = ("path", "candidate", "file", "filename", "name")
_LABELS_SHOWN = 4
_WHOLE_FLOAT = re.compile(r"-?\d+\.\d+([eE][+-]?\d+)?")


def _check_count(where: str, found: int, count: int) -> None:
    if found != count:
        raise InputError(
            f"{where} holds {found:,} values for {count:,} images. Give exactly one for each, in order."
        )


def _as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_names(storage: FileSystem, path: str, member: str | None, count: int) -> np.ndarray:
    """An array of labels or sources as text. The number 7.0 is the label 7, and so is a one-hot row with its 1 there."""
    with open_array(storage, path, member) as stream:
        values = stream.whole()
        where = stream.where
    if (
        values.ndim == 2
        and values.shape[1] > 1
        and np.isin(values, (0, 1)).all()
        and (values.sum(axis=1) == 1).all()
    ):
        values = values.argmax(axis=1)  # one-hot
    if values.ndim == 0 or values.size != len(values):
        raise InputError(f"{where} has the shape {values.shape}. It should hold one label for each image.")
    _check_count(where, len(values), count)
    distinct, inverse = np.unique(values.ravel(), return_inverse=True)
    if distinct.dtype.kind == "f":
        if not np.isfinite(distinct).all():
            raise InputError(f"{where} holds NaN or infinity. Give every image a label.")
        text = [np.format_float_positional(value, trim="-") for value in distinct]
    else:
        text = [_as_text(value) for value in distinct.tolist()]
    return np.array(text, str)[inverse]


def as_labels(cells: np.ndarray) -> np.ndarray:
    """A column of labels in which whole numbers are written as such, and not as 1.0000000e+00."""
    distinct, inverse = np.unique(cells, return_inverse=True)
    are_floats = all(_WHOLE_FLOAT.fullmatch(cell) and float(cell).is_integer() for cell in distinct.tolist())
    return np.array([str(int(float(cell))) for cell in distinct])[inverse] if are_floats else cells


def _normal_path(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


def _file_stem(path: str) -> str:
    return posixpath.splitext(posixpath.basename(path))[0]


def _rows_by_name(table: Table, column: str, names: np.ndarray) -> np.ndarray:
    """The table's row for each image, found by its path, else its file name, else its stem."""
    listed = [_normal_path(name) for name in table.text(column)]
    wanted = [_normal_path(name) for name in names]
    spellings: list[Callable[[str], str]] = [str, posixpath.basename, _file_stem]
    for spell in spellings:
        row_of = {spell(path): row for row, path in enumerate(listed)}
        keys = [spell(path) for path in wanted]
        are_distinct = len(row_of) == len(listed) and len(set(keys)) == len(keys)
        if are_distinct and all(name in row_of for name in keys):
            return np.array([row_of[name] for name in keys])

    # Name an image that has no row or several; failing that, any row that is repeated.
    row_counts = Counter(listed)
    faulty = [path for path in wanted if row_counts[path] != 1]
    faulty += [path for path in listed if row_counts[path] > 1]
    name = faulty[0] if faulty else ""
    raise InputError(f"{table.path} has {row_counts[name]} rows for {name!r}. Give one for each image.")


def _rows_by_index(table: Table, count: int) -> np.ndarray:
    """The table's row for each image, by a column that numbers them from 0 or from 1."""
    _check_count(table.path, len(table), count)
    index = table.numbers("index")
    if not np.array_equal(np.sort(index) - index.min(), np.arange(count)) or index.min() not in (0, 1):
        raise InputError(f"{table.path}: the column 'index' should number the images from 0, each once.")
    return np.argsort(index)


def _label_table(storage: FileSystem, path: str) -> tuple[Table, str]:
    """The table, and the name of its column of labels. A single column needs no header."""
    try:
        return read_table(storage, path, ["label"]), "label"
    except InputError:
        bare = read_table(storage, path, header=False)
        if len(bare.names) != 1:
            raise
        if len(bare) and key(bare.text(0)[0]) == "label":  # it has a header, so the fault lies elsewhere
            raise
        return bare, bare.names[0]


def read_labels(
    storage: FileSystem, path: str, count: int, names: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Labels, and sources if the file has them, from IDX, NPY, NPZ, a table, or one label on each line."""
    if not path.startswith(CATALOG_PREFIX) and not storage.is_folder(path) and not is_glob(storage, path):
        if is_array(first_bytes(storage, path)):
            return read_names(storage, path, None, count), None
        if members := npz_members(storage, path):
            if "labels" not in members:
                raise InputError(f"{path} has no array 'labels'. Save it with np.savez(file, labels=...).")
            sources = read_names(storage, path, "sources", count) if "sources" in members else None
            return read_names(storage, path, "labels", count), sources
    table, column = _label_table(storage, path)
    name_column = next((name for name in _NAME_COLUMNS if table.has(name)), None)
    if name_column and names is not None:
        rows = _rows_by_name(table, name_column, names)
    elif table.has("index"):
        rows = _rows_by_index(table, count)
    else:
        _check_count(path, len(table), count)
        rows = np.arange(count)
    labels = table.text(column)[rows]
    sources = table.text("source")[rows] if table.has("source") else None
    return labels, sources


def remark_on_unknown_labels(
    path: str, labels_path: str | None, label_counts: Mapping[str, int], frame: np.ndarray
) -> str | None:
    """What to say of candidates whose labels no template has. A file of nothing but such labels is refused."""
    unknown = sorted(label_counts.keys() - set(frame.tolist()))
    if not unknown:
        return None
    shown = listing(unknown, _LABELS_SHOWN)
    are_all_unknown = len(unknown) == len(label_counts)
    if are_all_unknown and labels_path is not None:
        known = listing(frame, _LABELS_SHOWN)
        raise InputError(f"{labels_path}: the labels {shown} are not among {known}. Spell them alike.")
    outcome = "so no match is scored" if are_all_unknown else "they count as errors"
    n_unknown = sum(label_counts[label] for label in unknown)
    return f"{n_unknown:,} images in {path} have labels that no template has ({shown}); {outcome}."
