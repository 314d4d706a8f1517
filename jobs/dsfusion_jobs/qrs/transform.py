"""From recordings on Spark to their beats. Nothing here reads or writes a file."""

from functools import partial

import pyarrow as pa
from numpy.typing import ArrayLike
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.foundation.errors import check_choice
from dsfusion_jobs.formats.recordings.pieces import Piece, pieces_of_array
from dsfusion_jobs.inputs.pieces import Failure, guarded
from dsfusion_jobs.qrs.detection import METHODS, Detection, detect_piece, join_pieces, plan_pieces
from dsfusion_jobs.qrs.tables import BEATS, beats_table
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors
from dsfusion_jobs.runtime.tasks import by_number, map_capped


def _join_or_fail(parts: list[Detection | Failure]) -> Detection | Failure:
    """A recording fails if any piece does, and for the same reason in whatever order they arrive."""
    if failures := [part for part in parts if isinstance(part, Failure)]:
        return min(failures, key=lambda failure: failure.reason)
    return join_pieces([part for part in parts if isinstance(part, Detection)])


def detect_recordings(
    pieces: "RDD[Piece | Failure]", method: str, n_records: int
) -> "RDD[Detection | Failure]":
    """Detect in every piece, and give one result for each recording, in order."""
    parts = map_capped(pieces, guarded(partial(detect_piece, method=method)))
    n_partitions = min(n_records, pieces.getNumPartitions())
    by_recording = by_number(parts.keyBy(lambda part: part.entry.number), n_partitions, n_records)
    return by_recording.values().map(_join_or_fail)


def find_beats(recordings: "RDD[tuple[str, ArrayLike, float]]", method: str = "fusion") -> DataFrame:
    """Find the heartbeats of many ECG recordings.

    Parameters
    ----------
    recordings : RDD of (str, array-like of shape (n_samples,) or (n_leads, n_samples), float)
        Each recording's name, its leads in any unit, and its rate, from 90 to 50,000 Hz.
    method : {"fusion", "paper", "pan-tompkins"}
        The detector: see ``fusion_beats``, ``paper_beats`` and ``pan_tompkins`` in ``dsfusion_core.ecg``.

    Returns
    -------
    pyspark.sql.DataFrame
        A row for each beat, with ``record``, ``sample`` (from 0), ``time_s``, ``belief``, ``plausibility``,
        ``uncertainty`` and ``rr_s``. Pan-Tompkins has no masses, so they are null. ``rr_s`` is null for the
        first beat and after a gap.

    Raises
    ------
    InputError
        If the method is unknown. A recording is checked only when Spark computes the result.

    Examples
    --------
    >>> import numpy as np
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> from dsfusion_jobs.qrs import find_beats
    >>> spark = SparkSession.builder.getOrCreate()
    >>> leads, truth = simulated_ecg(30, 250, np.random.default_rng(0))
    >>> recordings = spark.sparkContext.parallelize([("night", leads, 250)], 1)
    >>> find_beats(recordings).count() == len(truth)
    True
    """
    check_choice("method", method, METHODS)
    spark = SparkSession.active()
    check_executors(spark)

    def beats_of(recording: tuple[str, ArrayLike, float]) -> pa.Table:
        name, signals, rate_hz = recording
        leads = check_leads(signals, rate_hz)
        pieces = pieces_of_array(name, leads, rate_hz, partial(plan_pieces, method=method, leads=None))
        return beats_table(join_pieces([detect_piece(piece, method) for piece in pieces]))

    tables = map_capped(recordings, lambda partition: map(beats_of, partition))
    return to_frame(spark, tables, BEATS)
