"""Read an input as a job would, as far as its account needs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from dsfusion_core import InputError
from dsfusion_jobs.formats.account import Account, Part, counted
from dsfusion_jobs.formats.images.account import account_of_items
from dsfusion_jobs.formats.images.columns import USUAL_COLUMNS
from dsfusion_jobs.formats.images.listing import list_for_inspection
from dsfusion_jobs.formats.images.parquet import is_parquet_of_items, list_row_groups, read_row_groups
from dsfusion_jobs.formats.recordings.account import account_of_recording
from dsfusion_jobs.formats.recordings.entries import find_recordings
from dsfusion_jobs.formats.recordings.entry import Entry
from dsfusion_jobs.formats.recordings.labels.reading import check_reach, read_labels
from dsfusion_jobs.formats.recordings.labels.stages import Staging
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.account import account_of_roles, account_of_table
from dsfusion_jobs.formats.tables.columns import locate
from dsfusion_jobs.formats.tables.listing import list_parts
from dsfusion_jobs.formats.tables.reader import has_header, read_start
from dsfusion_jobs.formats.tables.roles import column_roles
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.vectors import with_vectors_spread
from dsfusion_jobs.storage.files import FileSystem

_SURELY_ONE_BLOCK_BYTES = 200 << 10  # even if the file is compressed
UNREADABLE = "cannot be read"
"""The fact under which an account gives the reason, if a job would skip its input."""


def _of_entry(storage: FileSystem, entry: Entry, staging: Staging) -> Account:
    try:
        if entry.fault:
            raise InputError(entry.fault)
        with open_recording(storage, entry) as recording:
            labels = read_labels(entry, recording, staging)
            if labels is not None:
                if entry.annotations and not entry.labels_are_optional:
                    check_reach(labels, entry.annotations, recording)
                recording.notes += labels.notes
            account = account_of_recording(
                entry.path, recording, None if labels is None else labels.intervals
            )
    except InputError as error:
        return Account(entry.path, {UNREADABLE: str(error)})

    facts = {"subject": entry.subject} if entry.subject != entry.name else {}
    if labels is None:
        facts["labels"] = entry.label or "none"
    else:
        facts["labels from"] = (
            f"{labels.layout}, in {entry.annotations}" if entry.annotations else labels.layout
        )
    return replace(account, facts=account.facts | facts)


def of_recordings(
    storage: FileSystem, path: str, hints: Hints, staging: Staging, most: int
) -> Iterator[Account]:
    """That of a folder or a manifest, then those of its first recordings."""
    found = find_recordings(storage, path, hints, find_labels=True)
    entries = found.entries
    if len(entries) > 1 or entries[0].path != path:
        facts = {
            "recordings": f"{len(entries):,}"
            + (f", of which the first {most:,} follow" if len(entries) > most else ""),
            "subjects": counted((entry.subject for entry in entries), "subject"),
            "labels": counted((entry.label for entry in entries if entry.label), "label"),
            "files of labels": f"{sum(entry.annotations is not None for entry in entries):,}",
        }
        carried = dict.fromkeys(name for entry in entries for name in entry.columns)
        faults = [f"{entry.path}: {entry.fault}" for entry in entries[most:] if entry.fault]
        yield Account(
            path, facts, [Part(name, "carried along") for name in carried], [*found.remarks, *faults]
        )
    for entry in entries[:most]:
        yield _of_entry(storage, entry, staging)


def _of_parquet_items(storage: FileSystem, path: str) -> Account:
    """From the footers and the first row."""
    groups = list_row_groups(storage, list_parts(storage, path), USUAL_COLUMNS, needed=())
    if not groups:
        raise InputError(f"{path} has no rows. Give a table that does.")
    roles = groups[0].columns
    facts = {"format": "Parquet, with a column of arrays or of images", "items": f"{groups[-1].rows.stop:,}"}
    if "array" in roles:
        first = next(read_row_groups(storage, path, groups[:1], ["array"], most_rows=1))
        facts["shape of the first"] = " x ".join(map(str, next(iter(first.lists().each())).shape))
    return Account(path, facts, [Part(column, role) for role, column in roles.items()])


def of_images(storage: FileSystem, path: str) -> Account:
    """As templates."""
    if is_parquet_of_items(storage, path, USUAL_COLUMNS):
        return _of_parquet_items(storage, path)
    listed = list_for_inspection(storage, path)
    label_counts = Counter(() if listed.labels is None else listed.labels.tolist())
    account = account_of_items(
        path, listed.kind, listed.count, listed.usual_form().shape, label_counts, listed.remarks
    )
    sources = "by order" if listed.sources is None else f"{len(set(listed.sources.tolist())):,}"
    return replace(account, facts=account.facts | {"sources": sources})


def _position(table: Table, given: str | None, usual: str, flag: str) -> int | None:
    if given is None and not table.has(usual):
        return None
    return locate(table.path, table.names, given or usual, flag)


def of_table(
    storage: FileSystem, path: str, header: bool | None, label: str | None, group: str | None
) -> Account:
    """As evidence or votes if it has their columns, and else as features."""
    table = read_start(storage, path, has_header(storage, path, header))
    if label is None and group is None:
        account = account_of_table(table)
    else:
        table = with_vectors_spread(table, [label or "label"])
        roles = column_roles(
            table, _position(table, label, "label", "--label"), _position(table, group, "subject", "--group")
        )
        account = account_of_roles(table, roles, len(table))
    files = list_parts(storage, path)
    is_whole = len(files) == 1 and files[0].file.size < _SURELY_ONE_BLOCK_BYTES
    rows = f"{len(table):,}" + ("" if is_whole else " were looked at, and there may be more")
    return replace(account, facts=account.facts | {"rows": rows})
