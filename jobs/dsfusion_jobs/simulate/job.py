"""Study how noise moves R peaks, and how that distorts the entropy of heart rate."""

import posixpath
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, model_validator
from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.errors import InputError, listing
from dsfusion_core.simulation.jitter import ENTROPIES, Design
from dsfusion_core.simulation.noise import SLOPES
from dsfusion_core.spans import Span
from dsfusion_jobs.formats.recordings.entries import Entry, RecordsSettings, list_entries, stem
from dsfusion_jobs.formats.recordings.pieces import (
    Failure,
    Piece,
    guarded,
    pieces_of_array,
    read_pieces,
    skip_failed,
    warn_of_notes,
)
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import CommaList, checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk
from dsfusion_jobs.simulate import tables
from dsfusion_jobs.simulate.study import Case, Study, as_case, cut

TABLES = ("shifts", "detection", "entropy_error", "anova", "advice", "cohorts")

_LONGEST_NOISE_S = 3600


class Grid(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    windows: CommaList[Annotated[float, Field(gt=0, le=120)]] = Field(
        [2.0, 5.0, 10.0], min_length=1, description="Window lengths in minutes."
    )
    snr: CommaList[Annotated[float, Field(ge=-60, le=200)]] = Field(
        [float(ratio) for ratio in range(2, 21, 2)], min_length=1, description="Signal-to-noise ratios in dB."
    )
    noise: CommaList[str] = Field(
        ["white", "pink"],
        min_length=1,
        description="white, pink, brown, or the path of a recording of noise.",
    )
    trials: CommaList[Annotated[int, Field(ge=1)]] | None = Field(
        None,
        description="Trials for each window: one number, or one for each length. [default: 50 a minute, 100 at least]",
    )
    detector: Literal["pan-tompkins", "fusion"] = Field(
        "pan-tompkins", description="The detector under test."
    )
    measures: CommaList[Literal["approximate", "sample", "permutation", "sdnn", "rmssd"]] = Field(
        cast(Any, list(ENTROPIES)), min_length=1, description="What to measure; sdnn and rmssd may be added."
    )
    snr_definition: Literal["power", "fourth"] = Field(
        "power", description="The usual power ratio, or the paper's fourth powers."
    )
    tolerance: float = Field(5.0, gt=0, description="The percent error that the advice allows.")

    @model_validator(mode="after")
    def _one_count_for_each_length(self) -> Self:
        if self.trials is not None and len(self.trials) not in (1, len(self.windows)):
            raise ValueError(
                f"--trials has {len(self.trials)} numbers for {len(self.windows)} window lengths. Give one, or one for each"
            )
        return self

    def trial_counts(self) -> dict[float, int]:
        counts = self.trials or [max(100, round(50 * minutes)) for minutes in self.windows]
        return dict(sorted(zip(self.windows, counts * len(self.windows), strict=False)))

    def design(self, seed: int, recorded: dict[str, tuple[np.ndarray, float]]) -> Design:
        noises = (*dict.fromkeys(name.lower() for name in self.noise if name.lower() in SLOPES), *recorded)
        measures = tuple(dict.fromkeys(self.measures))
        return Design(
            noises, tuple(sorted(set(self.snr))), measures, self.detector, self.snr_definition, seed, recorded
        )


class Settings(Grid, RecordsSettings):
    cohorts: CommaList[str] | None = Field(
        None,
        min_length=2,
        max_length=2,
        description="The two labels to compare. [default: the manifest's, if it has two]",
    )


def _study(cases: "RDD[Case]", grid: Grid, design: Design, partitions: int | None) -> tuple[Study, Counter]:
    census = Counter(
        cases.map(
            lambda case: (case.minutes, case.window if isinstance(case.window, str) else "")
        ).countByValue()
    )
    windows = Counter({minutes: count for (minutes, reason), count in census.items() if not reason})
    left_out = Counter({key: count for key, count in sorted(census.items()) if key[1]})
    if not windows:
        reasons = "; ".join(
            f"{count:,} of {minutes:g} min for {reason}" for (minutes, reason), count in left_out.items()
        )
        raise InputError(
            f"No window is left to study. Left out: {reasons}. Change --windows, --leads or the records."
        )
    ready = cases.filter(lambda case: not isinstance(case.window, str))
    return Study(
        ready, design, grid.trial_counts(), windows, partitions or 4 * cases.context.defaultParallelism
    ), left_out


def _tables(
    study: Study,
    tolerance_pct: float,
    cohorts: tuple[str, str] | None,
    step: Callable[[str, str], AbstractContextManager],
) -> dict[str, pd.DataFrame]:
    with step("shifts", f"Adding noise: {study.total_trials:,} trials on {study.windows.total():,} windows"):
        shifts = study.shifts()
    with step("errors", f"Moving peaks: {study.total_trials:,} trials"):
        errors = study.errors(shifts, tolerance_pct)
        compared = study.cohorts(shifts, cohorts) if cohorts else {}
    planned = {minutes: count * study.trials[minutes] for minutes, count in study.windows.items()}
    error_table = tables.error_table(study.design, errors, planned)
    return tables.shift_tables(study.design, shifts) | {
        "entropy_error": error_table,
        "anova": tables.anova_table(study.design, errors),
        "advice": tables.advice_table(error_table),
        "cohorts": tables.cohort_table(study.design, compared, cohorts or ()),
    }


def simulate_noise(
    recordings: "RDD[tuple[str, ArrayLike, float]]", seed: int = 0, **grid: Any
) -> dict[str, pd.DataFrame]:
    """Simulations A and B on recordings given as (name, leads by samples, rate in Hz). ``grid`` takes the flags' names."""
    check_executors(SparkSession.active())
    settings = checked(Grid, grid)
    if unknown := [name for name in settings.noise if name.lower() not in SLOPES]:
        raise InputError(f"noise must be one of {listing(SLOPES)}; got {listing(unknown)}.")
    design, cutter = (
        settings.design(seed, {}),
        partial(cut, minutes=list(settings.trial_counts()), leads=None),
    )
    pieces = recordings.flatMap(
        lambda item: pieces_of_array(item[0], check_leads(*item[1:]), item[2], cutter)
    )
    cases = on_disk(map_capped(pieces, lambda items: (as_case(piece, design) for piece in items)))
    try:
        with input_errors():
            return _tables(
                _study(cases, settings, design, None)[0], settings.tolerance, None, lambda *_: nullcontext()
            )
    finally:
        cases.unpersist()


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
        run.warn(f"Left out {count:,} of {minutes:g} min, for {reason}.")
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
    run.headline = f"Ran {study.total_trials:,} trials on {study.windows.total():,} windows" + (
        f": at {errors.snr_db.min():g} dB the error's deviation is "
        + ", ".join(f"{sd:.1f}% for {name}" for name, sd in spread.items())
        + "."
        if len(spread)
        else "."
    )


def run(run: Run, settings: Settings) -> None:
    from dsfusion_jobs.reports.page import write_report  # executors import this module, and draw nothing
    from dsfusion_jobs.simulate.report import advice_in_words, sections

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
        study, left_out = _study(
            cases.filter(lambda case: case.entry.number not in failed), settings, design, settings.partitions
        )
    found = _tables(study, settings.tolerance, cohorts, run.step)
    if cohorts and found["cohorts"].empty:
        run.warn("No cohorts were compared: each needs two subjects with a usable window.")
    for name, rows in found.items():
        run.write_table(name, rows)
    _conclude(run, study, found, left_out)
    with run.step("report", "Drawing the report"):
        write_report(
            run, [advice_in_words(found["advice"], design.snr_db, settings.tolerance), *sections(found)]
        )
