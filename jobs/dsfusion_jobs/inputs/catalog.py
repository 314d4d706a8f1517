"""A table of the session's catalog, such as one of Hive, Delta or Iceberg. Spark's own readers read it."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import numpy as np
from pyspark import RDD
from pyspark.errors import AnalysisException

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import check_required, key
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import from_frame
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.paths import CATALOG_PREFIX


def _cause(error: AnalysisException) -> str:
    """Spark's own words, without its codes and its plan."""
    first_line = str(error).strip().partition("\n")[0]
    return re.sub(r"^\[[\w.]+\] | SQLSTATE.*", "", first_line).rstrip(".")


def read_catalog_table(
    run: Run, path: str, required: Sequence[str], where: str | None, used: Sequence[str]
) -> "RDD[Table]":
    """The rows of ``table:DB.NAME``, in Spark's order. Spark applies ``where``, and prunes by it."""
    try:
        frame = run.spark.table(path.removeprefix(CATALOG_PREFIX))
        names = frame.columns
    except AnalysisException as error:
        raise InputError(
            f"{path}: {_cause(error)}. Check the name, and that Spark is set up for that catalog."
        ) from None
    check_required(path, names, required)
    try:
        frame = frame.where(where) if where else frame
    except AnalysisException as error:
        raise InputError(f"--where {where!r} does not suit {path}: {_cause(error)}.") from None
    if used:
        wanted = set(map(key, used))
        frame = frame.select([f"`{name}`" for name in names if key(name) in wanted])

    # Spark names the files of most formats, as URIs. For the others the fingerprint is empty.
    file_paths = sorted(run.storage.qualify(unquote(uri)) for uri in frame.inputFiles())
    run.fingerprint(path, map(run.storage.file, file_paths))
    blocks = from_frame(frame).filter(lambda rows: len(rows) > 0)
    return blocks.map(lambda rows: Table(path, rows, np.arange(len(rows)), unit=""))
