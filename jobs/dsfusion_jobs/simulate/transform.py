"""A study's course from recordings to tables, with no reading or writing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike
from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.simulation.noise import SPECTRAL_SLOPES
from dsfusion_jobs.formats.recordings.pieces import pieces_of_array
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk
from dsfusion_jobs.simulate.anova import anova_table
from dsfusion_jobs.simulate.cohorts import cohort_table, simulate_cohorts
from dsfusion_jobs.simulate.densities import density_table
from dsfusion_jobs.simulate.entropy_error import advice_table, error_table, simulate_errors
from dsfusion_jobs.simulate.settings import SimulationGrid
from dsfusion_jobs.simulate.shifts import detection_table, shift_shares, shifts_table, simulate_shifts
from dsfusion_jobs.simulate.study import NoiseStudy, plan_study
from dsfusion_jobs.simulate.windows import StudyWindow, cut_windows, prepare_window


def simulate_noise(
    recordings: "RDD[tuple[str, ArrayLike, float]]", seed: int = 0, **grid: Any
) -> dict[str, pd.DataFrame]:
    """Find how noise moves R peaks (Simulation A), and how that distorts the entropy of heart rate (B).

    Parameters
    ----------
    recordings : RDD of (str, array-like, float)
        Each recording's name, its ECG of shape (n_leads, n_samples) or (n_samples,), and its rate in Hz.
    seed : int
        Seeds every draw. The tables do not depend on the partitions.
    **grid
        The job's flags of these names. A list may also be given as one value.

        - ``windows``: lengths in minutes; by default 2, 5 and 10.
        - ``snr``: ratios in dB; by default 2 to 20 in steps of 2.
        - ``noise``: any of "white", "pink" and "brown"; by default the first two.
        - ``trials``: for each window, one number or one for each length; by default 50 a minute, 100 at least.
        - ``detector``: "pan-tompkins" (the default) or "fusion".
        - ``measures``: any of "approximate", "sample", "permutation" (the default three), "sdnn" and "rmssd".
        - ``snr_definition``: "power" (the default), or "fourth" for the paper's equation 5.1.
        - ``tolerance``: the percent error that the advice allows; by default 5.

    Returns
    -------
    dict from str to pandas.DataFrame
        ``shifts`` and ``detection`` from Simulation A; ``entropy_error``, ``anova``, ``advice`` and
        ``densities`` from B; and an empty ``cohorts``. The manual's page on ``simulate`` lists their columns.

    Raises
    ------
    InputError
        If a setting is unknown or out of range, or no window is long and clean enough to study.

    References
    ----------
    Napoli, N. J. (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    Dissertation, University of Virginia, chapter 5.

    Examples
    --------
    >>> import numpy as np
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> from dsfusion_jobs.simulate import simulate_noise
    >>> spark = SparkSession.builder.getOrCreate()
    >>> leads, _ = simulated_ecg(60, 128, np.random.default_rng(0))
    >>> recordings = spark.sparkContext.parallelize([("simulated", leads, 128)])
    >>> tables = simulate_noise(recordings, windows=1, snr=10, noise="white", trials=5)
    >>> tables["entropy_error"].measure.tolist()
    ['approximate', 'sample', 'permutation']
    """
    check_executors(SparkSession.active())
    settings = checked(SimulationGrid, grid)
    if settings.noise_paths():
        raise InputError(
            f"noise must be one of {listing(SPECTRAL_SLOPES)}; got {listing(settings.noise_paths())}."
        )
    design = settings.design(seed, recorded={})
    trials_by_length = settings.trials_by_length()
    cutter = partial(cut_windows, lengths_min=list(trials_by_length), leads=None)

    def to_windows(items: Iterable[tuple[str, ArrayLike, float]]) -> Iterator[StudyWindow]:
        for name, leads, rate_hz in items:
            for piece in pieces_of_array(name, check_leads(leads, rate_hz), rate_hz, cutter):
                yield prepare_window(piece, design.detector)

    windows = on_disk(map_capped(recordings, to_windows))
    try:
        with input_errors():
            study = plan_study(windows, design, trials_by_length, partitions=None)
            return run_study(study, settings.tolerance)
    finally:
        windows.unpersist()


def _unannounced(name: str, title: str) -> AbstractContextManager[None]:
    return nullcontext()


def run_study(
    study: NoiseStudy,
    tolerance_pct: float,
    cohorts: tuple[str, str] | None = None,
    step: Callable[[str, str], AbstractContextManager[object]] = _unannounced,
) -> dict[str, pd.DataFrame]:
    """Run Simulations A and B, and C if two cohorts are named. ``step(name, title)`` wraps each stage."""
    trials = f"{study.total_trials:,} trials"
    with step("shifts", f"Adding noise: {trials} on {many(study.windows_by_length.total(), 'window')}"):
        shift_sums = simulate_shifts(study)
    with step("errors", f"Moving peaks: {trials}"):
        shares = shift_shares(shift_sums)
        error_sums = simulate_errors(study, shares, tolerance_pct, cohorts)
        cohort_sums = simulate_cohorts(study, shares, cohorts) if cohorts else {}

    errors = error_table(study, error_sums)
    return {
        "shifts": shifts_table(study.design, shift_sums),
        "detection": detection_table(study.design, shift_sums),
        "entropy_error": errors,
        "anova": anova_table(study.design, error_sums),
        "advice": advice_table(errors),
        "densities": density_table({minutes: sums.values for minutes, sums in error_sums.items()}),
        "cohorts": cohort_table(study.design, cohort_sums, cohorts),
    }
