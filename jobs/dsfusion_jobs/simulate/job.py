"""Study how noise moves R peaks, and how that distorts the entropy of heart rate."""

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.inputs.entries import list_entries
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.simulate.reading import read_noises, read_windows
from dsfusion_jobs.simulate.report import sections, summarise
from dsfusion_jobs.simulate.settings import Settings
from dsfusion_jobs.simulate.study import plan_study
from dsfusion_jobs.simulate.transform import run_study

TABLES = ("shifts", "detection", "entropy_error", "anova", "advice", "densities", "cohorts")


def run(run: Run, settings: Settings) -> None:
    """Cut the recordings into windows, run the simulations, and write the tables and the report."""
    trials_by_length = settings.trials_by_length()
    with run.step("read", "Cutting windows"):
        entries = list_entries(run, settings.records, settings.hints(), where=settings.where)
        noises = read_noises(run, settings.noise_paths(), settings.hints())
        design = settings.design(settings.seed, noises)
        cohorts = _choose_cohorts(run, entries, settings.cohorts)
        lengths_min = list(trials_by_length)
        windows = read_windows(run, entries, lengths_min, settings.leads, settings.detector, settings.strict)
        study = plan_study(windows, design, trials_by_length, settings.partitions)

    tables = run_study(study, settings.tolerance, cohorts, run.step)
    if cohorts and tables["cohorts"].empty:
        run.warn(
            "The cohorts were not compared, since each needs at least two subjects with a usable window."
        )

    for name, rows in tables.items():
        run.write_table(name, rows)
    summarise(run, study, tables)
    with run.step("report", "Drawing the report"):
        write_report(run, sections(tables, max(design.snr_db), settings.tolerance))


def _choose_cohorts(run: Run, entries: list[Entry], asked: list[str] | None) -> tuple[str, str] | None:
    """The two labels asked for, or else the manifest's own if it has two."""
    labels = list(dict.fromkeys(entry.label for entry in entries if entry.label))
    if asked:
        if asked[0] == asked[1] or not set(asked) <= set(labels):
            raise InputError(
                f"--cohorts names {listing(asked)}, but the manifest's labels are {listing(labels) or 'empty'}. "
                "Choose two."
            )
        return asked[0], asked[1]
    if len(labels) == 2:
        return labels[0], labels[1]
    if labels:
        run.warn(
            f"No cohorts were compared. That takes exactly two labels, and the manifest has {listing(labels)}. "
            "Choose two with --cohorts."
        )
    return None
