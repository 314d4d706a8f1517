"""Fuse classifiers, show whether that helped, and save the model."""

from dsfusion_core.learning.base import FUSED
from dsfusion_jobs.classify.dataset import build, gather
from dsfusion_jobs.classify.frames import run_evaluation
from dsfusion_jobs.classify.metrics import Summary
from dsfusion_jobs.classify.report import sections
from dsfusion_jobs.classify.settings import Settings, Study
from dsfusion_jobs.classify.trials import plan
from dsfusion_jobs.formats.models.stored import save_model
from dsfusion_jobs.formats.tables.columns import has_header
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run

__all__: list[str] = []

TABLES = ("predictions", "metrics", "recalls", "subjects", "ablation", "scarce", "choices")

_TESTED_ON = {
    "kfold": "held-out rows",
    "subjects": "unseen subjects",
    "within": "later rows of the same subjects",
    "baseline": "rows after each subject's baseline",
    "shuffled": "shuffled rows, which leak",
}
_RIVALS = {
    "best-member": "the best single member",
    "logistic": "logistic regression",
    "svm": "a linear SVM",
    "forest": "a random forest",
}


def _conclude(run: Run, summaries: dict[str, Summary], study: Study) -> None:
    scores = {name: summary.metrics["balanced_accuracy"] for name, summary in summaries.items()}
    rivals = {words: scores[name] for name, words in _RIVALS.items() if name in scores}
    run.results |= {
        "split": study.scheme,
        "balanced_accuracy": scores[FUSED],
        "accuracy": summaries[FUSED].metrics["accuracy"],
    }
    better = [words for words, score in rivals.items() if score > scores[FUSED] - 0.0005]
    stated = [f"{score:.1%} for {words}" for words, score in rivals.items()]
    run.headline = (
        f"fused ({study.method}) scores {scores[FUSED]:.1%} balanced accuracy on {_TESTED_ON[study.scheme]}"
        + (
            ", against " + " and ".join(filter(None, [", ".join(stated[:-1]), *stated[-1:]]))
            if stated
            else ""
        )
        + (
            f". {'The network' if study.method == 'deep' else 'Fusion'} did not help: "
            f"{max(better, key=rivals.__getitem__)} does as well or better."
            if better
            else "."
        )
    )
    if study.scheme == "shuffled":
        run.warn(
            "The shuffled split puts neighbouring and overlapping windows on both sides. Its scores will "
            "not hold on new recordings."
        )
    if study.transductive:
        run.warn(
            "The evaluation is transductive: scaling and pre-training saw the test rows, without their labels."
        )
    if study.group and study.scheme == "kfold":
        run.warn(
            "The same subjects are in training and test rows, so the scores say nothing of a new subject."
        )


def run(run: Run, settings: Settings) -> None:
    study = Study(**{name: getattr(settings, name) for name in Study.model_fields})
    with run.step("read", "Reading"):
        headers = {path: has_header(run.storage, path, settings.header) for path in settings.table}
        blocks = {path: run.keep(read_spread(run, [path], (), header)) for path, header in headers.items()}
        tables, index = gather(blocks, study, settings.seed)
        data, sources, warnings = build(tables, list(headers.values()), index, study)
        trials = plan(data, study, settings.seed, settings.save_model, warnings)
    with run.step("fit", f"Fitting {len(trials):,} models and their members"):
        found = run_evaluation(run.spark.sparkContext, data, study, trials, settings.partitions)
        run.keep(found.outcomes)
    run.warnings += warnings
    for remark in found.remarks:
        for note in remark.notes:
            run.warn(f"Note that {note}.")
        if remark.saved:
            description = {
                "method": study.method,
                "classes": data.classes,
                "label": study.label,
                "group": study.group,
                "views": data.views,
            }
            save_model(run, f"{run.folder}/model", remark.saved, description, sources)
    with run.step("write", "Writing"):
        order = [(name, "ascending") for name in ("model", "repeat", "row")]
        run.write_spread("predictions", found.schema, found.predictions, found.predicted_rows, order)
        for name, rows in found.tables.items():
            run.write_table(name, rows)
    run.counts |= {"rows": len(data.x), "features": len(data.names), "views": len(data.views)}
    run.results["classes"] = data.classes
    _conclude(run, found.summaries, study)
    with run.step("report", "Drawing the report"):
        write_report(run, sections(found.summaries, found.tables, data.classes), study.unused())
