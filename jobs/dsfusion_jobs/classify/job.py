"""Fuse classifiers, show whether that helped, and save the model."""

from dsfusion_jobs.classify.dataset import build_dataset
from dsfusion_jobs.classify.gathering import gather
from dsfusion_jobs.classify.pairs import pairs_table
from dsfusion_jobs.classify.planning import final_fit, plan_fits
from dsfusion_jobs.classify.report import conclude, sections
from dsfusion_jobs.classify.settings import Settings
from dsfusion_jobs.classify.transform import run_evaluation
from dsfusion_jobs.formats.models.stored import ModelDescription
from dsfusion_jobs.formats.tables.account import account_of_roles
from dsfusion_jobs.formats.tables.reader import has_header
from dsfusion_jobs.inputs.accounts import record_account
from dsfusion_jobs.inputs.models import save_model
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run

TABLES = ("predictions", "metrics", "recalls", "subjects", "ablation", "faults", "scarce", "choices", "pairs")
_PREDICTION_ORDER = [("model", "ascending"), ("repeat", "ascending"), ("row", "ascending")]


def run(run: Run, settings: Settings) -> None:
    """Read the tables, fit and score every model on every fold, and write the results."""
    design = settings.design()
    warnings: list[str] = []
    with run.step("read", "Reading"):
        where = settings.where
        headers = {path: has_header(run.storage, path, settings.header, where) for path in settings.table}
        blocks = {
            path: run.keep(read_spread(run, [path], (), headers[path], where=where)) for path in headers
        }
        tables, row_numbers = gather(blocks, design.columns, design.sample, settings.seed, where)
        data = build_dataset(
            tables, list(headers.values()), row_numbers, design.columns, design.labels, warnings
        )
        for table, roles in zip(tables, data.roles, strict=True):
            record_account(run, account_of_roles(table, roles, len(table)))
        fits = plan_fits(data, design.models, design.split, settings.seed, warnings)
        if settings.save_model:
            fits.append(final_fit(fits[0], len(data.x)))

    with run.step("fit", f"Fitting {len(fits):,} models and their members"):
        evaluation = run_evaluation(
            run.spark.sparkContext, data, fits, design.split.has_group, design.caution, settings.partitions
        )
        run.keep(evaluation.outcomes)
    if settings.pairs:
        with run.step("pairs", "Comparing every two subjects"):
            evaluation.tables["pairs"] = pairs_table(run.spark.sparkContext, data, design.split.known_share)
    run.warnings += warnings
    for note in evaluation.notes:
        run.warn(f"Note that {note}.")

    with run.step("write", "Writing"):
        if evaluation.saved:
            description = ModelDescription(
                settings.method, data.classes, settings.label, settings.group, data.views, data.encodings
            )
            save_model(run, f"{run.folder}/model", description, evaluation.saved)
        run.write_spread(
            "predictions",
            evaluation.schema,
            evaluation.predictions,
            evaluation.n_predictions,
            _PREDICTION_ORDER,
        )
        for name, rows in evaluation.tables.items():
            run.write_table(name, rows)

    run.counts |= {"rows": len(data.x), "features": len(data.names), "views": len(data.views)}
    run.results["classes"] = data.classes
    conclude(run, evaluation.summaries, settings.method, design.split)
    with run.step("report", "Drawing the report"):
        write_report(run, sections(evaluation.summaries, evaluation.tables, data.classes), settings.unused())
