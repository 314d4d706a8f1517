"""Study how noise moves R peaks, and how that distorts the entropy of heart rate."""

import posixpath
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from pydantic import Field

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.foundation.spans import Span
from dsfusion_core.simulation.noise import SLOPES
from dsfusion_jobs.inputs.entries import Entry, RecordsSettings, list_entries, stem
from dsfusion_jobs.inputs.pieces import (
    Failure,
    Piece,
    guarded,
    read_pieces,
    skip_failed,
    warn_of_notes,
)
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import CommaList
from dsfusion_jobs.runtime.tasks import map_capped
from dsfusion_jobs.simulate.grid import Grid, plan_study, run_study
from dsfusion_jobs.simulate.report import advice_in_words, sections
from dsfusion_jobs.simulate.study import Study, as_case, cut

TABLES = ("shifts", "detection", "entropy_error", "anova", "advice", "cohorts")

_LONGEST_NOISE_S = 3600


class Settings(Grid, RecordsSettings):
    cohorts: CommaList[str] | None = Field(
        None,
        min_length=2,
        max_length=2,
        description="The two labels to compare. [default: the manifest's, if it has two]",
    )


def _recorded(run: Run, settings: Settings) -> dict[str, tuple[np.ndarray, float]]:
    """The first channel of each noise that is a recording."""
    found = {}
    for given in dict.fromkeys(name for name in settings.noise if name.lower() not in SLOPES):
        path = run.storage.qualify(given)
        if run.storage.is_folder(path) or not (run.storage.exists(path) or run.storage.exists(f"{path}.hea")):
            raise InputError(
                f"--noise {given!r} is neither one of {listing(SLOPES)} nor a recording. Check the spelling."
            )
        entries = list_entries(run, path, settings.hints())[:1]
        piece = read_pieces(
            run,
            entries,
            lambda entry, r: [Piece(entry, Span.bare(0, min(r.duration_s, _LONGEST_NOISE_S)), [0])],
        ).collect()[0]
        if isinstance(piece, Failure):
            raise InputError(f"--noise {path}: {piece.reason}")
        samples, name = piece.signals[0][np.isfinite(piece.signals[0])], posixpath.basename(stem(path))
        if len(samples) < 100 or samples.std() == 0:
            raise InputError(f"--noise {path} is flat or nearly empty. Give a recording of noise.")
        found[given if name in found or name in SLOPES else name] = samples, piece.channels[0].rate_hz
    return found


def _cohorts(run: Run, entries: list[Entry], asked: list[str] | None) -> tuple[str, str] | None:
    labels = list(dict.fromkeys(entry.label for entry in entries if entry.label))
    if asked and (len(set(asked)) < 2 or not set(asked) <= set(labels)):
        raise InputError(
            f"--cohorts names {listing(asked)}, but the manifest's labels are {listing(labels) or 'empty'}. Choose two."
        )
    if not asked and len(labels) not in (0, 2):
        run.warn(
            f"No cohorts were compared: the labels are {listing(labels)}, and it takes two. See --cohorts."
        )
    chosen = asked or labels
    return (chosen[0], chosen[1]) if len(chosen) == 2 else None


def _conclude(run: Run, study: Study, found: dict[str, pd.DataFrame], left_out: Counter) -> None:
    errors, detection = found["entropy_error"], found["detection"]
    run.counts |= {
        "windows": study.windows.total(),
        "windows_left_out": left_out.total(),
        "trials": study.total_trials,
    }
    run.counts["undefined_entropies"] = int(errors.undefined.sum())
    for (minutes, reason), count in left_out.items():
        run.warn(f"Left out {many(count, 'window')} of {minutes:g} min, for {reason}.")
    if errors.undefined.any():
        run.warn(
            f"{errors.undefined.sum():,} values of "
            f"{listing(errors.measure[errors.undefined > 0].unique())} were undefined, and left out. "
            "Longer windows help."
        )
    if (failing := detection.snr_db[detection.false_share + detection.missed_share > 0.01]).size:
        run.warn(
            f"Up to {failing.max():g} dB over 1% of the beats can be false or missed. The errors count "
            "shifts only, so there they are too low."
        )
    lowest = errors[errors.snr_db == errors.snr_db.min()]
    spread = lowest.groupby("measure").sd_pct.mean().dropna().sort_values()
    run.headline = f"Ran {study.total_trials:,} trials on {many(study.windows.total(), 'window')}" + (
        f": at {errors.snr_db.min():g} dB the error's deviation is "
        + ", ".join(f"{sd:.1f}% for {name}" for name, sd in spread.items())
        + "."
        if len(spread)
        else "."
    )


def run(run: Run, settings: Settings) -> None:
    with run.step("read", "Cutting windows"):
        entries = list_entries(run, settings.records, settings.hints())
        design, cohorts = (
            settings.design(settings.seed, _recorded(run, settings)),
            _cohorts(run, entries, settings.cohorts),
        )
        pieces = read_pieces(
            run, entries, partial(cut, minutes=list(settings.trial_counts()), leads=settings.leads)
        )
        cases = run.keep(
            map_capped(pieces, guarded(partial(as_case, design=settings.design(settings.seed, {}))))
        )
        remarks = cases.flatMap(
            lambda case: (
                [case] if isinstance(case, Failure) else [(case.entry.name, note) for note in case.notes]
            )
        ).collect()
        failed = skip_failed(
            run, (remark for remark in remarks if isinstance(remark, Failure)), len(entries), settings.strict
        )
        warn_of_notes(run, (remark for remark in remarks if isinstance(remark, tuple)))
        study, left_out = plan_study(
            cases.filter(lambda case: case.entry.number not in failed), settings, design, settings.partitions
        )
    found = run_study(study, settings.tolerance, cohorts, run.step)
    if cohorts and found["cohorts"].empty:
        run.warn("No cohorts were compared: each needs two subjects with a usable window.")
    for name, rows in found.items():
        run.write_table(name, rows)
    _conclude(run, study, found, left_out)
    with run.step("report", "Drawing the report"):
        write_report(
            run, [advice_in_words(found["advice"], design.snr_db, settings.tolerance), *sections(found)]
        )
