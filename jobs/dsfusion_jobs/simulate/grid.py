"""A study's grid, and its course from windows to tables."""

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
from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.simulation.jitter import ENTROPIES, Design
from dsfusion_core.simulation.noise import SLOPES
from dsfusion_jobs.inputs.pieces import (
    pieces_of_array,
)
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import CommaList, checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk
from dsfusion_jobs.simulate import tables
from dsfusion_jobs.simulate.study import Case, Study, as_case, cut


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


def plan_study(
    cases: "RDD[Case]", grid: Grid, design: Design, partitions: int | None
) -> tuple[Study, Counter]:
    census = Counter(
        cases.map(
            lambda case: (case.minutes, case.window if isinstance(case.window, str) else "")
        ).countByValue()
    )
    windows = Counter({minutes: count for (minutes, reason), count in census.items() if not reason})
    left_out = Counter({key: count for key, count in sorted(census.items()) if key[1]})
    if not windows:
        reasons = "; ".join(
            f"{many(count, 'window')} of {minutes:g} min for {reason}"
            for (minutes, reason), count in left_out.items()
        )
        raise InputError(
            f"No window is left to study. Left out: {reasons}. Change --windows, --leads or the records."
        )
    ready = cases.filter(lambda case: not isinstance(case.window, str))
    return Study(
        ready, design, grid.trial_counts(), windows, partitions or 4 * cases.context.defaultParallelism
    ), left_out


def run_study(
    study: Study,
    tolerance_pct: float,
    cohorts: tuple[str, str] | None,
    step: Callable[[str, str], AbstractContextManager],
) -> dict[str, pd.DataFrame]:
    with step(
        "shifts", f"Adding noise: {study.total_trials:,} trials on {many(study.windows.total(), 'window')}"
    ):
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
            return run_study(
                plan_study(cases, settings, design, None)[0],
                settings.tolerance,
                None,
                lambda *_: nullcontext(),
            )
    finally:
        cases.unpersist()
