"""From recordings on Spark to their beats. Nothing here reads or writes a file."""

from functools import partial

import pyarrow as pa
from numpy.typing import ArrayLike
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.ecg.scales import HeartRateRange, check_heart_rate
from dsfusion_jobs.formats.recordings.pieces import Piece, pieces_of_array
from dsfusion_jobs.inputs.pieces import Failure, guarded
from dsfusion_jobs.qrs.detection import Detection, check_method, detect_piece, join_pieces, plan_pieces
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
    pieces: "RDD[Piece | Failure]", method: str, heart_rate_bpm: HeartRateRange | None, n_records: int
) -> "RDD[Detection | Failure]":
    """Detect in every piece, and give one result for each recording, in order."""
    detect = partial(detect_piece, method=method, heart_rate_bpm=check_heart_rate(heart_rate_bpm))
    parts = map_capped(pieces, guarded(detect))
    n_partitions = min(n_records, pieces.getNumPartitions())
    by_recording = by_number(parts.keyBy(lambda part: part.entry.number), n_partitions, n_records)
    return by_recording.values().map(_join_or_fail)


def find_beats(
    recordings: "RDD[tuple[str, ArrayLike, float]]",
    method: str = "fusion",
    heart_rate_bpm: HeartRateRange | None = None,
) -> DataFrame:
    """Find the heartbeats of many ECG recordings.

    Parameters
    ----------
    recordings : RDD of (str, array-like of shape (n_samples,) or (n_leads, n_samples), float)
        Each recording's name, its leads in any unit, and its rate, from 90 to 50,000 Hz.
    method : {"fusion", "paper", "pan-tompkins"}
        The detector: see ``fusion_beats``, ``paper_beats`` and ``pan_tompkins`` in ``dsfusion_core.ecg``.
    heart_rate_bpm : (float, float), optional
        The lowest and highest heart rate to expect, for ``fusion``. By default it is found from each recording.

    Returns
    -------
    pyspark.sql.DataFrame
        A row for each beat, with ``record``, ``sample`` (from 0), ``time_s``, ``belief``, ``plausibility``,
        ``uncertainty``, ``rr_s``, ``confidence``, ``kind``, ``shape_group`` and ``nn_s``. Pan-Tompkins has no
        masses, and only ``fusion`` has a confidence and shape groups; otherwise they are null. ``rr_s`` is
        null for the first beat and after a gap, and ``nn_s`` also where the interval is not normal.

    Raises
    ------
    InputError
        If the method is unknown, or the heart rate out of range. A recording is checked only when Spark computes the result.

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
    check_method(method, heart_rate_bpm)
    wanted_bpm = check_heart_rate(heart_rate_bpm)
    spark = SparkSession.active()
    check_executors(spark)

    def beats_of(recording: tuple[str, ArrayLike, float]) -> pa.Table:
        name, signals, rate_hz = recording
        leads = check_leads(signals, rate_hz)
        pieces = pieces_of_array(name, leads, rate_hz, partial(plan_pieces, method=method, leads=None))
        return beats_table(join_pieces([detect_piece(piece, method, wanted_bpm) for piece in pieces]))

    tables = map_capped(recordings, lambda partition: map(beats_of, partition))
    return to_frame(spark, tables, BEATS)
