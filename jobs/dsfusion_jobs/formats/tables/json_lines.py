"""From JSON Lines, which has one object on each line, to a ``Table``."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.packing import PACKED_ENDING
from dsfusion_jobs.formats.tables.table import Table

_ENDINGS = (".jsonl", ".ndjson", ".json")
# Numbers keep their spelling, as in CSV. Arrow's reader would guess types, and turn a name like a date into a time.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_json_lines(path: str) -> bool:
    """Whether the file's ending says so."""
    return PACKED_ENDING.sub("", path.lower()).endswith(_ENDINGS)


def _as_text(cells: list[Any]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except pa.ArrowException:  # there is a boolean, a list or an object
        texts = [cell if isinstance(cell, str | None) else json.dumps(cell) for cell in cells]
        return pa.array(texts, pa.string())


def parse_json_lines(text: str, path: str, first_line: int) -> Table:
    """Parse whole lines. Every cell is text, and is null where a row lacks the key."""
    rows = []
    lines = []
    for number, line in enumerate(text.split("\n"), first_line):
        if not line.strip():
            continue
        try:
            row = _DECODER.decode(line)
        except json.JSONDecodeError:
            row = None
        if not isinstance(row, dict):
            raise InputError(
                f"{path}, line {number}: this is not a whole JSON object. Write one object on each line, "
                "with no list around them."
            )
        rows.append(row)
        lines.append(number)
    names = dict.fromkeys(name for row in rows for name in row)
    try:
        data = pa.table({name: _as_text([row.get(name) for row in rows]) for name in names})
    except UnicodeError as error:
        raise InputError(f"{path} holds an escape that is no character ({error}). Write it again.") from None
    return Table(path, data, np.array(lines, np.int64), format="JSON Lines")
