"""A run's templates and candidates: listed on the driver, and recorded in the run."""

import numpy as np

from dsfusion_jobs.formats.images.collection import ListedCollection
from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.formats.images.listing import list_candidates, list_templates
from dsfusion_jobs.inputs.collection import Collection
from dsfusion_jobs.runtime.run import Run


def _recorded(run: Run, path: str, listed: ListedCollection) -> Collection:
    for remark in listed.remarks:
        run.warn(remark)
    if listed.labels_path is not None:
        run.fingerprint(listed.labels_path, listed.label_files)
    run.fingerprint(path, listed.files)
    return Collection(listed)


def open_templates(run: Run, path: str, labels: str | None, layout: str, columns: ColumnNames) -> Collection:
    """List templates, which must have labels. ``labels`` is the path of a separate file of them."""
    return _recorded(run, path, list_templates(run.storage, path, labels, layout))


def open_candidates(
    run: Run,
    path: str,
    labels: str | None,
    layout: str,
    frame: np.ndarray,
    columns: ColumnNames | None = None,
) -> Collection:
    """List candidates. ``frame`` holds the templates' classes."""
    return _recorded(run, path, list_candidates(run.storage, path, labels, layout, frame))
