"""Whether a path holds recordings, images or a table. A job knows which it wants, but ``inspect`` must tell."""

from contextlib import suppress
from itertools import islice

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.archives import ZIP_MAGIC
from dsfusion_jobs.formats.images.arrays import first_bytes, is_array, locate_array, npz_members, zip_members
from dsfusion_jobs.formats.images.columns import USUAL_COLUMNS
from dsfusion_jobs.formats.images.decoding import ENDINGS as IMAGE_ENDINGS
from dsfusion_jobs.formats.images.listing import IDX_IMAGES, UNREAD_FORMATS
from dsfusion_jobs.formats.images.parquet import is_parquet_of_items, list_row_groups
from dsfusion_jobs.formats.images.value_rows import are_pixel_columns
from dsfusion_jobs.formats.recordings.endings import BINARY_ENDINGS, UNREAD_ENDINGS
from dsfusion_jobs.formats.recordings.manifest import is_manifest
from dsfusion_jobs.formats.recordings.recognising import looks_like_recording
from dsfusion_jobs.formats.tables.listing import is_glob, list_parts
from dsfusion_jobs.formats.tables.reader import read_start
from dsfusion_jobs.storage.files import FileSystem

KINDS = ("recordings", "images", "table")

_FILES_SEEN = 200  # of a folder; chosen by hand
_PICTURE_ENDINGS = (*(ending for ending in IMAGE_ENDINGS if ending != ".npy"), *UNREAD_FORMATS)
_RECORDING_ENDINGS = (*BINARY_ENDINGS, *UNREAD_ENDINGS, ".dat", ".vmrk", ".fdt")
_NPZ_OF_IMAGES = {"images", "x_train", "x_test", "X_train", "train_images"}


def _kind_of_file(storage: FileSystem, path: str) -> str:
    name = path.lower()
    head = first_bytes(storage, path)
    if name.endswith(_PICTURE_ENDINGS) or IDX_IMAGES.search(path):
        return "images"
    if is_array(head):
        return "images" if len(locate_array(storage, path).shape) > 2 else "recordings"
    if members := npz_members(storage, path):
        return "images" if _NPZ_OF_IMAGES & set(members) else "recordings"
    if head.startswith(ZIP_MAGIC) and not name.endswith(".xlsx"):
        is_picture = [
            member.filename.lower().endswith(_PICTURE_ENDINGS) for member in zip_members(storage, path)
        ]
        return "images" if any(is_picture) else "table"
    if name.endswith(_RECORDING_ENDINGS) or looks_like_recording(storage, path):
        return "recordings"
    return _kind_of_table(storage, path)


def _kind_of_table(storage: FileSystem, path: str) -> str:
    if is_parquet_of_items(storage, path, USUAL_COLUMNS):
        # A column of lists under another name is a table's vector of features.
        with suppress(InputError):
            list_row_groups(storage, list_parts(storage, path)[:1], USUAL_COLUMNS, needed=())
            return "images"
    with suppress(InputError):  # which the reader of tables will raise again
        start = read_start(storage, path)
        if is_manifest(storage, path) and len(start):
            return "images" if start.text("path")[0].lower().endswith(_PICTURE_ENDINGS) else "recordings"
        if are_pixel_columns(start.names[1:]):
            return "images"
    return "table"


def kind_of(storage: FileSystem, path: str) -> str:
    """One of KINDS. A folder goes by its first files: recordings may have pictures beside them, and both may have tables."""
    if is_glob(storage, path):
        paths = [part.file.path for part in list_parts(storage, path)]
    elif storage.is_folder(path):
        paths = [file.path for file in islice(storage.files_below(path), _FILES_SEEN)]
    else:
        return _kind_of_file(storage, path)

    names = [own.lower() for own in paths]
    if any(name.endswith(_RECORDING_ENDINGS) and not name.endswith(".npy") for name in names):
        return "recordings"
    if any(name.endswith(_PICTURE_ENDINGS) or IDX_IMAGES.search(name) for name in names):
        return "images"
    if any(own.endswith(".npy") or looks_like_recording(storage, own) for own in paths):
        return "recordings"
    return _kind_of_table(storage, path)
