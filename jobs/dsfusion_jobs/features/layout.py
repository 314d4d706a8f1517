"""The columns of the ``features`` table, which recordings share even if they differ in their channels."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.features.extraction import FeatureRows
from dsfusion_jobs.features.labels import engagement_labels
from dsfusion_jobs.features.options import MODALITIES, FeatureOptions
from dsfusion_jobs.features.summaries import ExtractionSummary, FeatureKey
from dsfusion_jobs.formats.tables.dialect import key as plain_name
from dsfusion_jobs.formats.tables.spellings import Spellings, one_spelling

_FIRST_COLUMNS = ("subject", "record", "start_s", "end_s", "label")
_RESERVED = (*_FIRST_COLUMNS, "lookback_start_s", "engagement")
_LEAD_II = ("II", "MLII")


def _heart_channel(summaries: list[ExtractionSummary]) -> str:
    """Heart features do not depend on the lead, so all records name them after the commonest. Lead II wins a tie."""
    counts = Counter(lead for summary in summaries for lead in summary.leads)
    return min(counts, key=lambda lead: (-counts[lead], lead not in _LEAD_II, lead), default="")


def covariate_columns(columns: Collection[str], wanted: list[str]) -> list[str]:
    """The manifest's own spelling of each covariate."""
    by_plain_name = {plain_name(name): name for name in columns}
    for name in wanted:
        if plain_name(name) not in by_plain_name:
            raise InputError(
                f"--covariates names {name!r}, but the manifest's extra columns are {listing(columns) or 'none'}. "
                "Add that column to a manifest."
            )
    return [by_plain_name[plain_name(name)] for name in wanted]


def _column_order(key: FeatureKey) -> tuple[int, str]:
    """By modality, then by channel, with its numbers in numerical order."""
    padded_channel = re.sub(r"\d+", lambda number: number[0].zfill(4), key.channel)
    return MODALITIES.index(key.modality), padded_channel


@dataclass(frozen=True, eq=False)
class FeatureColumns:
    """The names of the table's columns."""

    features: dict[FeatureKey, str]
    carried: dict[str, str]  # the manifest's own columns, by their names there
    has_lookback: bool
    has_engagement: bool
    spellings: Spellings  # of the labels, which may come from many files

    @classmethod
    def of(cls, summaries: list[ExtractionSummary], options: FeatureOptions) -> Self:
        """A column for every feature that any recording gave."""
        heart_channel = _heart_channel(summaries)
        keys = dict.fromkeys(key for summary in summaries for key in summary.units)
        features = {}
        for key in sorted(keys, key=_column_order):
            features[key] = f"{key.modality}__{key.channel or heart_channel}__{key.name}"
        carried = {}
        for name in summaries[0].entry.columns:
            carried[name] = f"manifest_{name}" if name.lower() in _RESERVED else name
        for name in covariate_columns(summaries[0].entry.columns, options.covariates):
            carried[name] = f"covariates__{name}"
        spellings = one_spelling(label for summary in summaries for label in summary.labels)
        return cls(
            features, carried, bool(options.windowing.lookback_s), options.labelling.is_derived, spellings
        )

    @cached_property
    def schema(self) -> pa.Schema:
        """Names, labels and the manifest's columns are text, and the rest are numbers."""
        names = [*_FIRST_COLUMNS, *self.features.values()]
        if self.has_lookback:
            names.append("lookback_start_s")
        if self.has_engagement:
            names.append("engagement")
        names += self.carried.values()
        text = {"subject", "record", "label", *self.carried.values()}
        return pa.schema([(name, pa.string() if name in text else pa.float64()) for name in names])

    def table(self, rows: FeatureRows, profile: np.ndarray | None) -> pa.Table:
        """A piece's rows in these columns. ``profile`` is the recording's engagement in each second, if derived."""
        entry = rows.entry
        n_rows = rows.summary.n_rows
        labels = np.array([self.spellings.standard.get(label, label) for label in rows.labels], object)
        if profile is not None:
            middles_s = (rows.starts_s + rows.ends_s) / 2
            engagement = np.interp(middles_s, np.arange(len(profile)), profile)
            labels = engagement_labels(engagement)

        columns = [
            pa.repeat(entry.subject, n_rows),
            pa.repeat(entry.name, n_rows),
            rows.starts_s,
            rows.ends_s,
            pa.array(labels, pa.string()),
        ]
        values = dict(zip(rows.keys, rows.values, strict=True))
        for key in self.features:
            if key in values:
                columns.append(pa.array(values[key], mask=np.isnan(values[key])))
            else:
                columns.append(pa.nulls(n_rows, pa.float64()))
        if self.has_lookback:
            columns.append(rows.lookback_starts_s)
        if profile is not None:
            columns.append(engagement)
        columns += [pa.repeat(entry.columns[name], n_rows) for name in self.carried]
        return pa.table(columns, schema=self.schema)
