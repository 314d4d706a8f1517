"""The Brain Imaging Data Structure (Gorgolewski 2016; Pernet 2019 for EEG): who a recording is of, and its sidecars.

A name is *entities* and a *suffix*, as in ``sub-01_ses-2_task-rest_eeg.edf``. A sidecar applies to a recording if
it lies in the recording's folder or above, and has no entity that the recording lacks. The nearest one wins.
"""

import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.endings import BINARY_ENDINGS, UNREAD_ENDINGS
from dsfusion_jobs.formats.recordings.entry import Entry
from dsfusion_jobs.formats.recordings.manifest import OWN_COLUMNS
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.text import open_whole
from dsfusion_jobs.storage.files import File, FileSystem

_DESCRIPTION = "dataset_description.json"
_SUBJECT = re.compile(r"sub-[^\W_][^_.]*")
_ENTITY = re.compile(r"([a-z]+)-(.+)")
_COLUMNS = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
_NOT_SIGNALS = ("anat", "dwi", "fmap", "pet", "micr")
_SIDECAR = re.compile(
    r"(participants|samples|(sub|ses|task)-.*_(channels|events|electrodes|optodes|scans|sessions|beh))\.tsv"
)
_CONTINUOUS = ("_physio.tsv.gz", "_stim.tsv.gz")
_ABSENT = "n/a"
_DEEPEST = 4  # a recording lies in root/sub-/ses-/eeg
_NOT_RAW_REASON = "in derivatives, sourcedata and the like, which are not a BIDS dataset's own recordings"
_PHYSIO_REASON = "of physiology beside a BIDS dataset's recordings; a glob or a manifest can name them"


class _Name(NamedTuple):
    entities: dict[str, str]
    suffix: str  # with the ending, as in events.tsv


class _Place(NamedTuple):
    """Whose a recording is, and the folders from its own up to its dataset's."""

    subject: str
    name: _Name
    folders: list[str]


def _parsed(path: str) -> _Name:
    name, dot, ending = posixpath.basename(path).partition(".")
    parts = name.split("_")
    entities = [found for part in parts if (found := _ENTITY.fullmatch(part))]
    return _Name({entity[1]: entity[2] for entity in entities}, parts[-1] + dot + ending)


def _place(path: str) -> _Place | None:
    """None if neither the file nor a folder just above it is named after a subject."""
    name = _parsed(path)
    folders = [posixpath.dirname(path)]
    while len(folders) < _DEEPEST:
        folders.append(posixpath.dirname(folders[-1]))
    own = _SUBJECT.match(posixpath.basename(path))
    for depth, folder in enumerate(folders[:-1]):
        subject = posixpath.basename(folder)
        if _SUBJECT.fullmatch(subject) and (own is None or own[0].startswith(subject)):
            session = _parsed(folders[depth - 1]).entities if depth else {}
            entities = session | name.entities | {"sub": subject.removeprefix("sub-")}
            return _Place(subject, name._replace(entities=entities), folders[: depth + 2])
    return _Place(own[0], name, folders[:1]) if own else None


def is_sidecar(path: str) -> bool:
    """Whether the file is one of BIDS's tables about recordings."""
    return _SIDECAR.fullmatch(posixpath.basename(path)) is not None


def set_aside(paths: Sequence[str], top: str) -> dict[str, str]:
    """The files below ``top`` that lie in a BIDS dataset and are not its recordings, each with the reason."""
    places = [
        place for path in paths if "sub-" in path and (place := _place(path)) and len(place.folders) > 1
    ]
    roots = {place.folders[-1] for place in places}
    roots |= {posixpath.dirname(path) for path in paths if posixpath.basename(path) == _DESCRIPTION}
    not_raw = tuple(f"{root}/{name}/" for root in roots if f"{root}/".startswith(top) for name in _NOT_RAW)
    aside = {}
    for path in paths if roots else ():
        is_imaging = posixpath.basename(posixpath.dirname(path)) in _NOT_SIGNALS and _place(path)
        if path.startswith(not_raw) or is_imaging:
            aside[path] = _NOT_RAW_REASON

    # Pulse and breath that were recorded alongside have neither the channels nor the clock of the main recording.
    kept = [path for path in paths if path not in aside]
    has_main = any(path.lower().endswith(BINARY_ENDINGS + UNREAD_ENDINGS) for path in kept)
    alongside = _CONTINUOUS if has_main else _CONTINUOUS[1:]
    return aside | {path: _PHYSIO_REASON for path in kept if path.endswith(alongside) and _place(path)}


def _cells(table: Table, name: str) -> list[str]:
    """A column as text, which is empty where a cell or the column is absent."""
    cells = table.text(name, allow_empty=True).tolist() if table.has(name) else [""] * len(table)
    return ["" if cell == _ABSENT else cell for cell in cells]


def _with_channels(hints: Hints, channels: Table) -> Hints:
    names = _cells(channels, "name")
    statuses = _cells(channels, "status")
    return replace(
        hints,
        channel_types=tuple(zip(names, _cells(channels, "type"), strict=True)),
        channel_units=tuple(zip(names, _cells(channels, "units"), strict=True)),
        bad_channels=tuple(
            name for name, status in zip(names, statuses, strict=True) if status.lower() == "bad"
        ),
    )


def _number(fields: dict[str, Any], name: str) -> float | None:
    value = fields.get(name)
    return float(value) if isinstance(value, int | float) else None


class Sidecars:
    """Reads what BIDS says of recordings. ``files`` collects what it read, and ``remarks`` what it missed."""

    def __init__(self, storage: FileSystem) -> None:
        self._storage = storage
        self._listings: dict[str, dict[str, list[tuple[File, _Name]]]] = {}  # by folder and suffix
        self._rows: dict[str, dict[str, dict[str, str]]] = {}  # by table and id
        self._read: dict[str, File] = {}
        self.remarks: list[str] = []

    @property
    def files(self) -> list[File]:
        return list(self._read.values())

    def _in_folder(self, folder: str, suffix: str) -> list[tuple[File, _Name]]:
        if folder not in self._listings:
            self._listings[folder] = {}
            try:
                files = self._storage.list_folder(folder) if self._storage.is_folder(folder) else []
            except InputError as error:  # as for a link to a file that was never fetched
                self.remarks.append(f"The BIDS sidecars in {folder} were not read: {error}")
                files = []
            for file in files:
                name = _parsed(file.path)
                self._listings[folder].setdefault(name.suffix, []).append((file, name))
        return self._listings[folder].get(suffix, [])

    def _applying(self, place: _Place, suffix: str) -> Iterator[str]:
        """The paths of the sidecars that apply, from the nearest and most specific."""
        for folder in place.folders:
            found = self._in_folder(folder, suffix)
            for file, name in sorted(found, key=lambda pair: -len(pair[1].entities)):
                is_all_entities = posixpath.basename(file.path).count("_") == len(name.entities)
                if is_all_entities and name.entities.items() <= place.name.entities.items():
                    self._read[file.path] = file
                    yield file.path

    def _fields(self, place: _Place, suffix: str) -> dict[str, Any]:
        """The fields of the JSON sidecars, of which a nearer one overrules the others."""
        fields: dict[str, Any] = {}
        for path in self._applying(place, f"{suffix}.json"):
            try:
                with open_whole(self._storage, path) as text:
                    fields = dict(json.load(text)) | fields
            except (ValueError, TypeError):
                self.remarks.append(f"{path} is not a JSON object, and was passed over.")
        return fields

    def _row(self, place: _Place, suffix: str, id_column: str, wanted: str) -> dict[str, str] | None:
        """A subject's or a session's other cells. Empty if there is no such table, and None if it lacks the row."""
        path = next(self._applying(place, suffix), None)
        if path is None:
            return {}
        prefix = wanted[: len("sub-")]
        if path not in self._rows:
            table = read_table(self._storage, path, [id_column])
            cells = {name: _cells(table, name) for name in table.names if name and key(name) != id_column}
            self._rows[path] = {
                prefix + own_id.removeprefix(prefix): {name: column[row] for name, column in cells.items()}
                for row, own_id in enumerate(_cells(table, id_column))
            }
        return self._rows[path].get(wanted)

    def _columns(self, place: _Place, unlisted: set[str]) -> dict[str, str]:
        """The recording's entities, then what participants.tsv and sessions.tsv say."""
        entities = place.name.entities
        columns = {column: entities[entity] for entity, column in _COLUMNS.items() if entity in entities}
        participant = self._row(place, "participants.tsv", "participant_id", place.subject)
        if participant is None:
            unlisted.add(place.subject)
        session = "ses" in entities and self._row(
            place, "sessions.tsv", "session_id", f"ses-{entities['ses']}"
        )
        for name, cell in ((participant or {}) | (session or {})).items():
            is_taken = key(name) in (*OWN_COLUMNS, *_COLUMNS.values())
            columns[f"participant_{name}" if is_taken else name] = cell
        return columns

    def _with_hints(self, entry: Entry, place: _Place) -> Entry:
        hints = entry.hints
        if channels := next(self._applying(place, "channels.tsv"), None):
            hints = _with_channels(hints, read_table(self._storage, channels, ["name"]))
        if not entry.path.endswith(_CONTINUOUS):
            return replace(entry, hints=hints)

        # These have no header. Their sidecar names the columns, and says when they start by the events' clock.
        fields = self._fields(place, place.name.suffix.partition(".")[0])
        hints = replace(
            hints,
            rate_hz=_number(fields, "SamplingFrequency") or hints.rate_hz,
            names=tuple(map(str, fields.get("Columns", hints.names))),
            header=False,
        )
        return replace(entry, hints=hints)

    def _subjects(self, places: Sequence[_Place | None]) -> list[str]:
        """Each dataset numbers its own subjects, so among several a subject is named with its dataset."""
        roots = {place.folders[-1] for place in places if place}
        datasets = [
            root for root in roots if len(roots) > 1 and self._storage.exists(f"{root}/{_DESCRIPTION}")
        ]
        shared = posixpath.commonprefix([root.split("/") for root in datasets])
        prefixes = {root: "".join(f"{part}/" for part in root.split("/")[len(shared) :]) for root in datasets}
        return [prefixes.get(place.folders[-1], "") + place.subject if place else "" for place in places]

    def described(self, entries: list[Entry], add_columns: bool) -> list[Entry]:
        """The entries with their subjects and their channels' types. If asked, all get the same further columns."""
        places = [_place(entry.path) if "sub-" in entry.path else None for entry in entries]
        described = []
        unlisted: set[str] = set()
        for entry, place, subject in zip(entries, places, self._subjects(places), strict=True):
            if place is None:
                described.append(entry)
                continue
            columns = self._columns(place, unlisted) if add_columns else entry.columns
            own = replace(entry, subject=entry.subject or subject, columns=columns)
            try:
                described.append(self._with_hints(own, place))
            except InputError as error:
                described.append(replace(own, fault=str(error)))
        if unlisted:
            self.remarks.append(f"participants.tsv has no row for {listing(sorted(unlisted))}.")
        empty = {name: "" for entry in described for name in entry.columns}
        return (
            [replace(entry, columns=empty | entry.columns) for entry in described] if any(places) else entries
        )

    def with_events(self, entry: Entry) -> Entry:
        """The entry with its events.tsv as annotations, if it has one."""
        place = _place(entry.path)
        events = next(self._applying(place, "events.tsv"), None) if place else None
        if place is None or events is None:
            return entry
        codes = {}
        for column, about in self._fields(place, "events").items():
            levels = about.get("Levels") if isinstance(about, dict) else None
            if isinstance(levels, dict):
                codes[column] = {code: name for code, name in levels.items() if isinstance(name, str)}
        start_s = (
            _number(self._fields(place, "physio"), "StartTime") if entry.path.endswith(_CONTINUOUS) else 0
        )
        return replace(
            entry,
            annotations=events,
            labels_are_optional=True,
            labels_offset_s=-(start_s or 0.0),
            codes=codes,
        )
