"""A manifest: a table with a row for each recording."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.endings import TEXT_ENDINGS
from dsfusion_jobs.formats.recordings.entry import Entry, file_to_open
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.listing import anchor_of
from dsfusion_jobs.formats.tables.reader import has_column, read_table, unpacked
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import beside, is_local

# The columns of a manifest that have a meaning. Any others are carried along.
OWN_COLUMNS = ("path", "subject", "label", "annotations", "rate", "record", "channel_names", "unit")
_NEVER_EMPTY = ("path", "subject")
_MANIFEST_HEAD_BYTES = 64 << 10  # a manifest's header lies within these; chosen by hand


def is_manifest(storage: FileSystem, path: str) -> bool:
    """Whether the file is a table with a column of paths. A long recording in text is ruled out by its start."""
    if path.lower().endswith(TEXT_ENDINGS):
        with suppress(InputError), unpacked(storage, path) as stream:
            letters = stream.read(_MANIFEST_HEAD_BYTES).replace(b"\0", b"")  # UTF-16 and UTF-32 add zeros
            if b"path" not in letters.lower():
                return False
    return has_column(storage, path, "path")


def _cells(table: Table, name: str) -> list[str]:
    """A manifest's column as text, which is empty if the column is absent."""
    if not table.has(name):
        return [""] * len(table)
    return table.strings(name, allow_empty=name not in _NEVER_EMPTY).to_pylist()


def _row_hints(hints: Hints, rate_hz: float, channel_names: str, unit: str) -> Hints:
    """The hints, overruled by whichever of these cells are filled."""
    names = tuple(name.strip() for name in channel_names.split("|") if name.strip())
    return replace(
        hints,
        rate_hz=hints.rate_hz if np.isnan(rate_hz) else rate_hz,
        names=names or hints.names,
        unit=unit or hints.unit,
    )


def in_manifest(storage: FileSystem, manifest: str, hints: Hints, where: str | None) -> list[Entry]:
    """An entry for each row that meets the condition."""
    anchor = anchor_of(storage, manifest)

    def resolve(written: str) -> str:
        path = beside(anchor, written)
        return path if is_local(path) else storage.qualify(path)

    table = read_table(storage, manifest, ["path"], where=where)
    if where and len(table) == 0:
        raise InputError(f"No row of {manifest} meets --where {where!r}. Check its values.")
    rates_hz = table.numbers("rate") if table.has("rate") else np.full(len(table), np.nan)
    own = {name: _cells(table, name) for name in OWN_COLUMNS}
    carried = {name: _cells(table, name) for name in table.names if key(name) not in OWN_COLUMNS}

    entries = []
    seen: set[str] = set()
    for row, rate_hz in enumerate(rates_hz.tolist()):
        cell = {name: column[row] for name, column in own.items()}
        path = file_to_open(storage, resolve(cell["path"]))
        if path in seen:
            raise InputError(
                f"{table.place(row)}: {cell['path']} is listed twice. Keep one row for each recording."
            )
        seen.add(path)
        if rate_hz <= 0 or rate_hz == np.inf:
            raise InputError(
                f"{table.place(row)}: the rate is {rate_hz:g}. Give it in Hz, or leave it empty."
            )
        entry = Entry(
            path=path,
            hints=_row_hints(hints, rate_hz, cell["channel_names"], cell["unit"]),
            name=cell["record"],
            subject=cell["subject"],
            label=cell["label"] or None,
            columns={name: column[row] for name, column in carried.items()},
            annotations=resolve(cell["annotations"]) if cell["annotations"] else None,
        )
        entries.append(entry)
    return entries
