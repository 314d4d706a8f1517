"""Label images, series or vectors (the candidates) by comparing them with labelled examples (the templates)."""

from dsfusion_core import InputError
from dsfusion_jobs.match.answering import answer
from dsfusion_jobs.match.preparing import prepare, report_library
from dsfusion_jobs.match.saved import library_folders
from dsfusion_jobs.match.settings import Settings
from dsfusion_jobs.runtime.run import Run

TABLES = ("matches", "evidence", "ranking")


def run(run: Run, settings: Settings) -> None:
    """Prepare the library, fuse, and write the tables and the report."""
    if settings.calibration is None and settings.calibration_labels is not None:
        raise InputError("--calibration-labels needs --calibration, the examples that they label.")
    with library_folders(run, settings.library, settings.save_library) as folders:
        fitted, candidates = prepare(run, settings, folders)
        library = fitted.library
        if candidates is None:
            report_library(run, fitted, folders)
        else:
            blocks = candidates.load(run, fitted.form, fitted.matcher, fitted.were_resized)
            answer(run, settings, library, fitted.matcher, blocks, candidates.is_labelled(library.frame))
        library.release()
