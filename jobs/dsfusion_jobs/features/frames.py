"""Rows of recordings that differ in their channels, as one table."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from dsfusion_core import InputError
from dsfusion_core.eeg.engagement import DISENGAGED, ENGAGED, engagement_profile
from dsfusion_jobs.features.extraction import Census, Key, Rows, extract_rows
from dsfusion_jobs.features.labels import event_times
from dsfusion_jobs.features.planning import cut
from dsfusion_jobs.features.recipe import Recipe, find_set
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel
from dsfusion_jobs.inputs.pieces import pieces_of
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk

_RESERVED = ("subject", "record", "start_s", "end_s", "label", "lookback_start_s", "engagement")


def take_census(rows: "RDD[Rows]") -> list[Census]:
    """One for each recording, in order."""
    found = rows.map(lambda part: ((part.entry.number, part.entry.name), part.census)).reduceByKeyLocally(add)
    return [census for _, census in sorted(found.items(), key=lambda pair: pair[0])]


@dataclass(frozen=True, eq=False)
class Layout:
    """The table's columns. Heart features do not depend on the lead, so all records share one name for it."""

    features: dict[Key, str]
    carried: dict[str, str]
    times: tuple[str, ...]
    derived: bool

    @classmethod
    def of(cls, censuses: list[Census], recipe: Recipe) -> "Layout":
        leads = Counter(lead for census in censuses for lead in census.leads)
        heart = min(leads, key=lambda lead: (-leads[lead], lead not in ("II", "MLII"), lead), default="")
        keys = list(dict.fromkeys(key for census in censuses for key in census.units))
        keys.sort(
            key=lambda key: (
                ("eeg", "ecg", "other").index(key[0]),
                re.sub(r"\d+", lambda n: n[0].zfill(4), key[1]),
            )
        )
        features = {key: f"{key[0]}__{key[1] or heart}__{key[2]}" for key in keys}
        carried = {
            name: f"manifest_{name}" if name.lower() in _RESERVED else name
            for name in censuses[0].entry.columns
        }
        return cls(
            features, carried, ("lookback_start_s",) if recipe.lookback else (), recipe.labels == "engagement"
        )

    @cached_property
    def schema(self) -> pa.Schema:
        text = {"subject", "record", "label", *self.carried.values()}
        names = [
            *_RESERVED[:5],
            *self.features.values(),
            *self.times,
            *["engagement"][: self.derived],
            *self.carried.values(),
        ]
        return pa.schema([(name, pa.string() if name in text else pa.float64()) for name in names])

    def table(self, rows: Rows, profile: np.ndarray | None = None) -> pa.Table:
        entry, count, labels, extra = (
            rows.entry,
            rows.census.rows,
            rows.labels,
            [rows.times[2]][: len(self.times)],
        )
        if profile is not None:
            level = np.interp(rows.times[:2].mean(axis=0), np.arange(len(profile)), profile)
            labels = np.select(
                [level >= ENGAGED, level <= DISENGAGED], ["engaged", "disengaged"], np.array(None)
            )
            extra.append(level)
        values = dict(zip(rows.keys, rows.values, strict=True))
        columns = [
            pa.repeat(entry.subject, count),
            pa.repeat(entry.name, count),
            *rows.times[:2],
            pa.array(labels, pa.string()),
        ]
        columns += [
            pa.array(values[key], mask=np.isnan(values[key]))
            if key in values
            else pa.nulls(count, pa.float64())
            for key in self.features
        ]
        return pa.table(
            [*columns, *extra, *(pa.repeat(entry.columns[name], count) for name in self.carried)],
            schema=self.schema,
        )


def _profile(parts: Iterable[tuple]) -> np.ndarray:
    plans, boredoms, beats = zip(*parts, strict=True)
    times, lengths = np.hstack(beats)
    rr = np.sort(times), lengths[np.argsort(times)]
    return engagement_profile(plans[0].duration_s, *event_times(plans[0].intervals), rr, boredoms[0])


def boredom_of(columns: Mapping[str, str]) -> float:
    given = next((value for name, value in columns.items() if name.lower() == "boredom"), "") or "1"
    if not re.fullmatch(r"\d{1,2}([.,]\d+)?", given):
        raise InputError(
            f"The manifest's boredom {given!r} is not a number from 0 to 99. Give a factor on the decay, such as 1.5."
        )
    return float(given.replace(",", "."))


def as_tables(rows: "RDD[Rows]", layout: Layout) -> "RDD[pa.Table]":
    """Derived labels need a recording's whole heart rhythm, so they take a pass of their own."""
    profiles = {}
    if layout.derived:
        parts = rows.map(
            lambda part: (part.entry.name, (part.plan, boredom_of(part.entry.columns), part.beats))
        )
        profiles = parts.groupByKey().mapValues(_profile).collectAsMap()
    shared = rows.context.broadcast((layout, profiles))
    return rows.map(lambda part: shared.value[0].table(part, shared.value[1].get(part.entry.name)))


def extract_features(
    recordings: "RDD[tuple[str, Mapping[str, ArrayLike], float]]", **recipe: Any
) -> DataFrame:
    """The ``features`` table of recordings given as (name, samples by channel, rate in Hz), with EEG in uV.

    ``recipe`` takes the flags' names.
    """
    check_executors(spark := SparkSession.active())
    settings = checked(Recipe, recipe)
    sets = {name: find_set(name) for name in settings.set_names}

    def work(items: Iterable[tuple[str, Mapping[str, ArrayLike], float]]) -> Iterable[Rows]:
        for name, signals, rate_hz in items:
            recording = ArrayRecording(
                np.array(list(signals.values())), [Channel(label, rate_hz) for label in signals]
            )
            for piece in pieces_of(name, recording, partial(cut, recipe=settings, sets=sets)):
                yield extract_rows(piece, settings, sets)

    rows = on_disk(map_capped(recordings, work))
    with input_errors():
        if not (censuses := take_census(rows)):
            raise InputError("There are no recordings.")
        layout = Layout.of(censuses, settings)
        return to_frame(spark, as_tables(rows, layout), layout.schema)
