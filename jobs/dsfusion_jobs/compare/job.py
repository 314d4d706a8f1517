"""Test which features differ between conditions."""

import pandas as pd

from dsfusion_jobs.compare.design import ComparisonDesign
from dsfusion_jobs.compare.report import rows_of_leading_test, sections
from dsfusion_jobs.compare.settings import Settings
from dsfusion_jobs.compare.transform import compare_tables
from dsfusion_jobs.formats.tables.reader import has_header
from dsfusion_jobs.inputs.accounts import record_account
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run

TABLES = ("effects",)

_MOST_NAMED_CONDITIONS = 4


def _headline(leading: pd.DataFrame, n_findings: int, design: ComparisonDesign, alpha: float) -> str:
    conditions = " and ".join(design.conditions[:_MOST_NAMED_CONDITIONS])
    if len(design.conditions) > _MOST_NAMED_CONDITIONS:
        conditions += " and more"
    units = "subjects" if design.by_subject else "rows"
    return (
        f"{n_findings:,} of {len(leading):,} features differ between {conditions}, "
        f"at a false discovery rate of {alpha:.0%} ({leading.test.iloc[0]}, {leading.units.max():,} {units})."
    )


def run(run: Run, settings: Settings) -> None:
    """Read the table, test its features, and write ``effects`` and the report."""
    with run.step("test", "Testing"):
        header = has_header(run.storage, settings.table, settings.header, settings.where)
        blocks = run.keep(read_spread(run, [settings.table], (), header, where=settings.where))
        comparison = compare_tables(
            blocks, settings.table, settings.options(), settings.partitions, settings.where
        )
    record_account(run, comparison.account)
    run.warnings += comparison.warnings
    run.write_table("effects", comparison.effects)

    leading = rows_of_leading_test(comparison.effects)
    n_findings = int((leading.corrected_p < settings.alpha).sum())
    run.counts |= {"rows": comparison.design.n_rows, "features": len(leading), "findings": n_findings}
    run.headline = _headline(leading, n_findings, comparison.design, settings.alpha)
    with run.step("report", "Drawing the report"):
        write_report(run, sections(comparison.effects, comparison.design.conditions, settings.alpha))
