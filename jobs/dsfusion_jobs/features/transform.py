"""From recordings on Spark to one table of features. Nothing here reads or writes a file."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from dsfusion_core import InputError
from dsfusion_core.eeg import NAPOLI_BANK, FilterBank, engagement_profile
from dsfusion_jobs.features.extraction import FeatureRows, extract_rows
from dsfusion_jobs.features.labels import boredom_of, event_times
from dsfusion_jobs.features.layout import FeatureColumns
from dsfusion_jobs.features.planning import ExtractionPlan, plan_pieces
from dsfusion_jobs.features.settings import FeatureSettings
from dsfusion_jobs.features.summaries import ExtractionSummary
from dsfusion_jobs.formats.recordings.pieces import pieces_of
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk


def summarise_recordings(rows: "RDD[FeatureRows]") -> list[ExtractionSummary]:
    """One summary for each recording, in order."""
    keyed = rows.map(lambda part: ((part.entry.number, part.entry.name), part.summary))
    summaries = keyed.reduceByKeyLocally(add)
    return [summaries[key] for key in sorted(summaries)]


@dataclass(frozen=True, eq=False)
class _EngagementInputs:
    """What one piece knows toward its recording's profile. Pieces differ only in their RR intervals."""

    plan: ExtractionPlan
    boredom: float
    rr: np.ndarray


def _engagement_inputs(rows: FeatureRows) -> tuple[str, _EngagementInputs]:
    return rows.entry.name, _EngagementInputs(rows.plan, boredom_of(rows.entry.columns), rows.rr)


def _profile(pieces: Iterable[_EngagementInputs]) -> np.ndarray:
    parts = list(pieces)
    times_s, lengths_s = np.hstack([part.rr for part in parts])
    order = np.argsort(times_s)
    plan = parts[0].plan
    expected_s, unexpected_s = event_times(plan.intervals or [])
    rr = (times_s[order], lengths_s[order])
    return engagement_profile(plan.duration_s, expected_s, unexpected_s, rr, parts[0].boredom)


def as_tables(rows: "RDD[FeatureRows]", columns: FeatureColumns) -> "RDD[pa.Table]":
    """Each piece's rows in the columns that all share."""
    profiles = {}
    if columns.has_engagement:
        # Derived labels need a recording's whole heart rhythm, so they take a pass of their own.
        profiles = rows.map(_engagement_inputs).groupByKey().mapValues(_profile).collectAsMap()
    shared = rows.context.broadcast((columns, profiles))

    def as_table(part: FeatureRows) -> pa.Table:
        shared_columns, shared_profiles = shared.value
        return shared_columns.table(part, shared_profiles.get(part.entry.name))

    return rows.map(as_table)


def extract_features(
    recordings: "RDD[tuple[str, Mapping[str, ArrayLike], float]]",
    *,
    bank: FilterBank = NAPOLI_BANK,
    **settings: object,
) -> DataFrame:
    """Turn recordings into one table of features, with a row for each window.

    Parameters
    ----------
    recordings : RDD of (str, mapping of str to array-like of shape (n_samples,), float)
        Each recording's name, its samples by channel name, and its rate in Hz. A channel's name tells its
        modality. EEG is in microvolts.
    bank : FilterBank
        The filters of the sets ``intensity`` and ``complexity``, such as ``design_bank`` gives.
    **settings
        The flags of ``dsfusion features`` that say what to extract, with underscores for hyphens: ``sets``,
        ``window`` and ``step`` (in seconds), ``lookback``, ``channels``, ``montage``, ``reject`` and so on.

    Returns
    -------
    pyspark.sql.DataFrame
        The columns ``subject`` and ``record`` (both the recording's name), ``start_s``, ``end_s`` and
        ``label``, then ``MODALITY__CHANNEL__NAME`` for each feature, null where a window cannot give it.

    Raises
    ------
    InputError
        If a setting is wrong, there are no recordings, or one has no channel for the sets.

    Examples
    --------
    >>> import numpy as np
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.features import extract_features
    >>> spark = SparkSession.builder.getOrCreate()
    >>> sine = 20 * np.sin(2 * np.pi * 10 * np.arange(1000) / 100)
    >>> recordings = spark.sparkContext.parallelize([("calm", {"Cz": sine}, 100)], 1)
    >>> table = extract_features(recordings, sets="hjorth", window=5)
    >>> [round(row.eeg__Cz__activity) for row in table.collect()]
    [200, 200]
    """
    spark = SparkSession.active()
    check_executors(spark)
    options = checked(FeatureSettings, settings).options(bank)

    def extract_partition(
        partition: Iterable[tuple[str, Mapping[str, ArrayLike], float]],
    ) -> Iterator[FeatureRows]:
        for name, signals, rate_hz in partition:
            channels = [Channel(channel_name, rate_hz) for channel_name in signals]
            recording = ArrayRecording(np.array(list(signals.values())), channels)
            for piece in pieces_of(name, recording, partial(plan_pieces, options=options)):
                yield extract_rows(piece, options)

    rows = on_disk(map_capped(recordings, extract_partition))
    with input_errors():
        summaries = summarise_recordings(rows)
        if not summaries:
            raise InputError("There are no recordings.")
        columns = FeatureColumns.of(summaries, options)
        return to_frame(spark, as_tables(rows, columns), columns.schema)
