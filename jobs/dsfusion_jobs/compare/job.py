"""Test which features differ between conditions."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dsfusion_core import InputError
from dsfusion_jobs.compare.scalp import scalp_maps
from dsfusion_jobs.compare.testing import Question, compare_tables
from dsfusion_jobs.formats.tables.columns import has_header
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.reports.figures import PALETTE, bars, figure
from dsfusion_jobs.reports.page import Section, table, write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT, JobSettings

TABLES = ("effects",)


class Settings(Question, JobSettings):
    table: Annotated[str, INPUT] = Field(description="A table of features, such as the features job writes.")
    header: bool | None = Field(
        None, description="Whether the table has a header row. Needed if its first row is numbers."
    )
    alpha: float = Field(
        0.05, gt=0, lt=1, description="The false discovery rate at which a feature counts as different."
    )


def _sections(effects: pd.DataFrame, conditions: list[str], alpha: float) -> list[Section]:
    tested = effects.dropna(subset=["p", "effect_size"])
    if tested.empty:
        return []
    drawing = figure(7, 3.4)
    axes = drawing.subplots()
    for name, rows, colour in (
        ("differs", tested.corrected_p < alpha, PALETTE[1]),
        ("no finding", tested.corrected_p >= alpha, PALETTE[6]),
    ):
        axes.plot(
            tested.effect_size[rows],
            -np.log10(tested.p[rows].clip(lower=1e-300)),
            ".",
            color=colour,
            alpha=0.7,
            label=name,
        )
    axes.set(xlabel=f"Effect size ({tested.effect.iloc[0]})", ylabel="-log10 p")
    axes.legend(fontsize=8)
    sign = (
        f" A positive effect is higher in {conditions[1]} than in {conditions[0]}."
        if len(conditions) == 2 and "ANOVA" not in tested.test.iloc[0]
        else ""
    )
    parts = [
        Section("Every feature", f"By the {tested.test.iloc[0]} test.{sign}", drawing),
        *scalp_maps(tested, alpha),
    ]
    if tested.top_share.notna().any():
        shares = 100 * tested.set_index("feature").top_share.nlargest(12)
        parts.append(
            Section(
                "What ranks high across subjects",
                "By each subject's own Fisher scores.",
                bars(shares.to_dict(), "Share of subjects (%)"),
            )
        )
    return parts


def run(run: Run, settings: Settings) -> None:
    with run.step("test", "Testing"):
        header = has_header(run.storage, settings.table, settings.header)
        tables = run.keep(read_spread(run, [settings.table], (), header))
        if not (names := tables.map(lambda part: part.names).take(1)):
            raise InputError(f"{settings.table} has no rows.")
        question = Question(**{name: getattr(settings, name) for name in Question.model_fields})
        found = compare_tables(tables, settings.table, names[0], question, settings.partitions)
    run.warnings += found.warnings
    run.write_table("effects", found.effects)
    first = found.effects[found.effects.test == found.effects.test.iloc[0]]
    run.counts |= {
        "rows": found.rows,
        "features": len(first),
        "findings": int((first.corrected_p < settings.alpha).sum()),
    }
    run.headline = (
        f"{run.counts['findings']:,} of {len(first):,} features differ between {' and '.join(found.conditions[:4])}"
        f"{' and more' * (len(found.conditions) > 4)}, at a false discovery rate of {settings.alpha:.0%} "
        f"({first.test.iloc[0]}, {first.units.max():,} {'subjects' if settings.group else 'rows'})."
    )
    with run.step("report", "Drawing the report"):
        listed = found.effects.drop(columns=["effect", "statistic", "units"]).iloc[:, :9]
        write_report(
            run,
            [
                *_sections(first, found.conditions, settings.alpha),
                table("The strongest differences", "", listed, 30),
            ],
        )
