"""All that comes before matching: a library is built, opened or added to, then calibrated and saved."""

from dataclasses import replace

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.descriptions.in_place import is_denoised
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import UNCALIBRATED
from dsfusion_core.matching.tuning.fitting import fit_matcher
from dsfusion_core.matching.tuning.origin import Origin
from dsfusion_jobs.match import remarks
from dsfusion_jobs.match.adding import add_templates
from dsfusion_jobs.match.plans import calibrated
from dsfusion_jobs.match.reading import (
    Candidates,
    as_library,
    find_calibration,
    find_candidates,
    read_templates,
)
from dsfusion_jobs.match.saved import LibraryFolders, refuse_contradictions
from dsfusion_jobs.match.settings import Settings
from dsfusion_jobs.match.stored import FittedLibrary
from dsfusion_jobs.reports.page import Section, facts, write_report
from dsfusion_jobs.runtime.progress import say
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import capped_threads


def _build(run: Run, settings: Settings, folders: LibraryFolders) -> tuple[FittedLibrary, Candidates | None]:
    """Read the templates and tune. The candidates are listed first, so that a fault in them shows at once."""
    asked = settings.invariance()
    files = settings.files(as_published=settings.method == "paper")
    templates = read_templates(run, files)
    candidates = templates.held_out or find_candidates(run, files, templates.frame)
    library = as_library(run, files, templates, settings.partitions)
    folders.refuse_losing_templates(library)
    # Idle BLAS threads spin, and in local mode would take the cores from the executors.
    with run.step("fit", "Tuning and calibrating"), capped_threads():
        matcher = fit_matcher(library, settings.method, settings.seed, asked)
        origin = None if folders.target is None else Origin.of(library, matcher, asked, settings.seed)
    return FittedLibrary(library, matcher, templates.form, templates.were_resized, origin), candidates


def _resume(
    run: Run, settings: Settings, folders: LibraryFolders, saved: FittedLibrary
) -> tuple[FittedLibrary, Candidates | None]:
    """Take a saved library, with any templates that it lacks."""
    files = settings.files(as_published=saved.matcher.main.is_published)
    method = settings.method if "method" in settings.model_fields_set else None
    refuse_contradictions(saved, method, files.size, settings.invariance())

    fitted = saved
    if settings.templates is not None:
        form = replace(saved.form, allows_gaps=saved.matcher.takes_series)
        fitted = add_templates(run, saved, read_templates(run, files, form))
    if fitted is not saved and folders.target is None:
        run.warn("The new templates were added for this run only. --save-library keeps them.")
    if fitted is not saved and saved.has_own_calibration and settings.calibration is None:
        run.warn(
            "Adding templates dropped the library's --calibration, so confidence is now learned from "
            "the templates. Pass --calibration again."
        )
    library = fitted.library
    folders.refuse_losing_templates(library)
    run.counts |= {
        "templates": library.n_templates,
        "sources": library.n_sources,
        "classes": len(library.frame),
    }
    return fitted, find_candidates(run, files, library.frame)


def _calibrate(run: Run, settings: Settings, fitted: FittedLibrary, path: str) -> FittedLibrary:
    files = settings.files(as_published=fitted.matcher.main.is_published)
    examples = find_calibration(run, files, path, settings.calibration_labels, fitted.library.frame)
    blocks = examples.load(run, fitted.form, fitted.matcher, fitted.were_resized)
    with run.step("fit", "Calibrating"):
        return fitted.calibrated(calibrated(fitted.library, fitted.matcher, blocks))


def _warn_of_noisy_templates(run: Run, matcher: Matcher) -> None:
    description = matcher.main.views[0].description
    if description.name == "edges" and is_denoised(description):
        run.warn(
            "The templates are noisy, so confidence will be too low for cleaner candidates. To "
            "correct it, pass labelled examples like the candidates as --calibration."
        )


def _check_calibration(run: Run, matcher: Matcher, coverage: float | None) -> None:
    """Say so now if there was too little to learn confidence or sets from."""
    calibration = matcher.main.calibration
    if calibration is None:
        if coverage is not None:
            raise InputError(f"--coverage cannot be met: {UNCALIBRATED}. Pass --calibration.")
        run.warn(f"The columns confidence and novelty are empty: {UNCALIBRATED}.")
    elif coverage is not None and np.isinf(calibration.sets.widest_gaps(coverage)).all():
        n_examples = len(calibration.known_distances)
        run.warn(
            f"{n_examples:,} examples are too few for this --coverage, so every set is *, which means "
            "any class."
        )


def prepare(run: Run, settings: Settings, folders: LibraryFolders) -> tuple[FittedLibrary, Candidates | None]:
    """The library to match against, and the candidates, listed, if there are any."""
    saved = folders.open(may_start=settings.templates is not None)
    if saved is None:
        fitted, candidates = _build(run, settings, folders)
    else:
        fitted, candidates = _resume(run, settings, folders, saved)

    if settings.calibration is not None:
        fitted = _calibrate(run, settings, fitted, settings.calibration)
    if not fitted.has_own_calibration:
        _warn_of_noisy_templates(run, fitted.matcher)
    _check_calibration(run, fitted.matcher, settings.coverage)
    if decisions := remarks.decisions(fitted.matcher):
        say(decisions)
    folders.save(fitted)
    return fitted, candidates


def report_library(run: Run, fitted: FittedLibrary, folders: LibraryFolders) -> None:
    """The headline and the report of a run that has no candidates."""
    library = fitted.library
    holding = (
        f"{many(library.n_templates, 'template')} in {many(library.n_sources, 'source')} of "
        f"{len(library.frame):,} classes"
    )
    if n_added := run.counts.get("templates_added"):
        run.headline = f"Added {many(n_added, 'template')} to the library, which now has {holding}."
    elif folders.is_written:
        run.headline = f"Saved a library of {holding}."
    else:
        run.headline = f"Nothing was new to the library, which has {holding}."
    run.results |= fitted.matcher.summary()

    sections = [Section("The library", f"It is in {folders.target}. Match against it with --library.")]
    if decisions := remarks.decisions(fitted.matcher):
        sections.append(Section("What counts in a match", decisions))
    write_report(run, [*sections, facts("Result", run.results)])
