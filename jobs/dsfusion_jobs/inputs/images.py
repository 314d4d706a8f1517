"""A run's templates and candidates: listed on the driver, and recorded in the run."""

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.collection import ListedCollection
from dsfusion_jobs.formats.images.columns import USUAL_COLUMNS, ColumnNames
from dsfusion_jobs.formats.images.labels import read_labels, remark_on_unknown_labels
from dsfusion_jobs.formats.images.listing import list_candidates, list_templates
from dsfusion_jobs.formats.images.parquet import is_parquet_of_items
from dsfusion_jobs.formats.tables.reader import table_files
from dsfusion_jobs.inputs.collection import Collection, FileCollection
from dsfusion_jobs.inputs.lake import LakeCollection
from dsfusion_jobs.inputs.lake_tables import CatalogTable, ParquetTable
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.paths import CATALOG_PREFIX


def _recorded(run: Run, path: str, listed: ListedCollection) -> Collection:
    for remark in listed.remarks:
        run.warn(remark)
    if listed.labels_path is not None:
        run.fingerprint(listed.labels_path, listed.label_files)
    run.fingerprint(path, listed.files)
    return FileCollection(listed)


def _open_lake(
    run: Run, path: str, labels: str | None, columns: ColumnNames, needed: tuple[str, ...]
) -> Collection | None:
    """None unless the path is a table that holds the items themselves."""
    if path.startswith(CATALOG_PREFIX):
        collection = LakeCollection(CatalogTable(run, path, columns, needed))
    elif is_parquet_of_items(run.storage, path, columns):
        collection = LakeCollection(ParquetTable(run, path, columns, needed))
    else:
        return None
    if labels is not None:
        collection.take_labels(*read_labels(run.storage, labels, collection.count, collection.text("id")))
        run.fingerprint(labels, table_files(run.storage, labels))
    return collection


def open_templates(
    run: Run, path: str, labels: str | None, layout: str, columns: ColumnNames = USUAL_COLUMNS
) -> Collection:
    """List templates, which must have labels. ``labels`` is the path of a separate file of them."""
    templates = _open_lake(run, path, labels, columns, needed=() if labels else ("label", "source"))
    if templates is None:
        return _recorded(run, path, list_templates(run.storage, path, labels, layout, columns))
    if not templates.label_counts:
        raise InputError(
            f"{path} has no labels. Name their column with --label-column, or pass --template-labels."
        )
    return templates


def open_candidates(
    run: Run,
    path: str,
    labels: str | None,
    layout: str,
    frame: np.ndarray,
    columns: ColumnNames = USUAL_COLUMNS,
    needed: tuple[str, ...] = ("id",),
) -> Collection:
    """List candidates. ``frame`` holds the templates' classes, and ``needed`` is as for ``ColumnNames.find``."""
    candidates = _open_lake(run, path, labels, columns, needed)
    if candidates is None:
        return _recorded(run, path, list_candidates(run.storage, path, labels, layout, frame, columns))
    if remark := remark_on_unknown_labels(path, labels, candidates.label_counts, frame):
        run.warn(remark)
    return candidates
