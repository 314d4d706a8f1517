"""The stamp in a step's folder, which tells whether the step must run again.

It is JSON with three keys: ``signature``, a hash of the job, its settings and its inputs; ``outputs``, the
names that the step wrote; and ``files``, the [path, size, time] of every file that it read or missed, such as
those that a manifest names.
"""

import hashlib
import json
import posixpath
import uuid
from collections import defaultdict
from collections.abc import Collection
from functools import partial

from dsfusion_core import __version__
from dsfusion_jobs.formats.tables.listing import is_glob
from dsfusion_jobs.formats.tables.reader import table_files
from dsfusion_jobs.runtime.run import MISSING_SIZE, SCRATCH_FOLDER, Run, qualified_input
from dsfusion_jobs.runtime.settings import JobSettings
from dsfusion_jobs.storage.files import File, Storage
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, is_local

_STAMP = "inputs.json"
# The settings that --where applies to. A change in a partition that it rules out is no reason to run again.
_FILTERED_INPUTS = ("evidence", "table", "manifest", "records")
_MS_PER_S = 1000
# From this many files in one remote folder, a listing is taken to be cheaper than asking for each. Chosen by hand.
_LIST_FROM_FILES = 10


def _as_row(file: File) -> tuple[str, int, int]:
    return file.path, file.size, file.modified_ms


def _state_folder(storage: Storage, settings: JobSettings) -> str | None:
    """The folder of the saved state or library, if the job keeps one."""
    state = getattr(settings, "state", None) or getattr(settings, "save_library", None)
    return None if state is None else storage.qualify(state)


def step_signature(storage: Storage, job: str, settings: JobSettings) -> str:
    """A hash of the job, its settings, and the names, sizes and times of the files at its inputs."""
    settings = settings.with_inputs(partial(qualified_input, storage))
    files: list[File] = []
    for name, path in settings.input_paths():
        if path.startswith(CATALOG_PREFIX):
            return uuid.uuid4().hex  # a catalog's table can change with no sign in any file
        where = getattr(settings, "where", None) if name in _FILTERED_INPUTS else None
        if where or is_glob(storage, path):
            files.extend(table_files(storage, path, where))
        elif storage.is_folder(path):
            files.extend(storage.files_below(path))
        else:
            files.append(storage.file(path))
    # Results depend on none of these.
    values = settings.model_dump(mode="json", exclude={"partitions", "master", "allow_skips"})
    described = [__version__, job, values, [_as_row(file) for file in files]]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def write_stamp(run: Run, settings: JobSettings, signature: str) -> None:
    """Stamp the folder of a step whose job has just finished."""
    files = run.files_read
    # A saved state changes with every run, this one included, so it is no reason to run again.
    if state := _state_folder(run.storage, settings):
        files = [file for file in files if not file.path.startswith(f"{state}/")]
    names = run.storage.names(run.folder)
    stamp = {
        "signature": signature,
        "outputs": [name for name in names if name != SCRATCH_FOLDER and not name.startswith(".")],
        "files": [_as_row(file) for file in files],
    }
    run.storage.write(f"{run.folder}/{_STAMP}", json.dumps(stamp).encode())


def _files_now(storage: Storage, paths: Collection[str]) -> dict[str, File]:
    """Those of the paths that exist, and perhaps their neighbours."""
    by_folder = defaultdict(list)
    for path in paths:
        by_folder[posixpath.dirname(path)].append(path)
    found: list[File | None] = []
    for folder, inside in by_folder.items():
        if is_local(folder) or len(inside) < _LIST_FROM_FILES:
            found += map(storage.stat, inside)
        elif storage.is_folder(f"{folder}/"):
            found += storage.list_folder(f"{folder}/")
    return {file.path: file for file in found if file}


def _is_unchanged(now: File | None, size: int, modified_ms: int) -> bool:
    if now is None or now.size != size:
        return now is None and size == MISSING_SIZE
    # Some object stores give milliseconds in a listing, and whole seconds for a single file.
    earlier_ms, later_ms = sorted((now.modified_ms, modified_ms))
    is_cut_to_seconds = not is_local(now.path) and earlier_ms == later_ms - later_ms % _MS_PER_S
    return earlier_ms == later_ms or is_cut_to_seconds


def is_current(storage: Storage, job: str, settings: JobSettings) -> bool:
    """Whether the step's folder is whole, and was made from these settings and today's inputs."""
    folder = storage.qualify(str(settings.out))
    if not storage.exists(f"{folder}/{_STAMP}") or not storage.exists(f"{folder}/_SUCCESS"):
        return False
    stamp = json.loads(storage.read(f"{folder}/{_STAMP}"))
    if stamp["signature"] != step_signature(storage, job, settings):
        return False
    if not all(storage.exists(f"{folder}/{name}") for name in stamp["outputs"]):
        return False
    state = _state_folder(storage, settings)
    if state is not None and not storage.exists(state):
        return False
    now = _files_now(storage, [path for path, _, _ in stamp["files"]])
    return all(_is_unchanged(now.get(path), size, modified_ms) for path, size, modified_ms in stamp["files"])
