"""Labels and sources that are kept apart from the images."""

import posixpath

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.arrays import first_bytes, is_array, npz_members, open_array
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import Table, read_table
from dsfusion_jobs.storage.files import Storage

_NAME_COLUMNS = ("path", "candidate", "file", "filename", "name")


def _check_count(where: str, found: int, count: int) -> None:
    if found != count:
        raise InputError(
            f"{where} holds {found:,} values for {count:,} images. Give exactly one for each, in order."
        )


def read_names(storage: Storage, path: str, member: str | None, count: int) -> np.ndarray:
    """An array of labels or sources as text. The number 7.0 is the label 7."""
    with open_array(storage, path, member) as stream:
        values, where = stream.whole(), stream.where
    if values.ndim == 0 or values.size != len(values):
        raise InputError(f"{where} has the shape {values.shape}. It should hold one label for each image.")
    _check_count(where, len(values), count)
    distinct, inverse = np.unique(values.ravel(), return_inverse=True)
    if distinct.dtype.kind == "f":
        if not np.isfinite(distinct).all():
            raise InputError(f"{where} holds NaN or infinity. Give every image a label.")
        return np.array([np.format_float_positional(value, trim="-") for value in distinct], str)[inverse]
    text = [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in distinct.tolist()
    ]
    return np.array(text, str)[inverse]


def _spellings(name: str) -> list[str]:
    name = posixpath.normpath(name.replace("\\", "/"))
    base = posixpath.basename(name)
    return [name, base, posixpath.splitext(base)[0]]


def _rows_by_name(table: Table, column: str, names: np.ndarray) -> np.ndarray:
    """The table's row for each image, found by its path, else its file name, else its stem."""
    given = [_spellings(name) for name in table.text(column)]
    wanted = [_spellings(name) for name in names]
    for level in range(3):
        rows = {spellings[level]: row for row, spellings in enumerate(given)}
        keys = [spellings[level] for spellings in wanted]
        if len(rows) == len(given) and len(set(keys)) == len(keys) and all(name in rows for name in keys):
            return np.array([rows[name] for name in keys])
    listed = [spellings[0] for spellings in given]
    counts = dict(zip(*np.unique(listed, return_counts=True), strict=True))
    name = next(
        (name for name, *_ in wanted if counts.get(name) != 1), next((n for n in listed if counts[n] > 1), "")
    )
    raise InputError(f"{table.path} has {counts.get(name, 0)} rows for {name!r}. Give one for each image.")


def _rows_by_index(table: Table, count: int) -> np.ndarray:
    _check_count(table.path, len(table), count)
    index = table.numbers("index")
    if not np.array_equal(np.sort(index) - index.min(), np.arange(count)) or index.min() not in (0, 1):
        raise InputError(f"{table.path}: the column 'index' should number the images from 0, each once.")
    return np.argsort(index)


def _label_table(storage: Storage, path: str) -> tuple[Table, str]:
    try:
        return read_table(storage, path, ["label"]), "label"
    except InputError:
        bare = read_table(storage, path, header=False)
        if len(bare.names) != 1 or (len(bare) and key(bare.text(bare.names[0])[0]) == "label"):
            raise
        return bare, bare.names[0]


def read_labels(
    storage: Storage, path: str, count: int, names: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Labels, and sources if the file has them, from IDX, NPY, NPZ, a table, or one label on each line."""
    if not storage.is_folder(path):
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
    return table.text(column)[rows], table.text("source")[rows] if table.has("source") else None
