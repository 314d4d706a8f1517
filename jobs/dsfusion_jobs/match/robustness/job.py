"""Measure how well match works, and how honest its confidence stays, with fewer templates, noise or damage."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import check_choice, many
from dsfusion_core.matching.experiment import Condition, DamageSweep, Experiment, damage_for
from dsfusion_core.matching.library import Library, MemoryLibrary
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tuning.fitting import are_series
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.reading import MatchInputs, read_inputs, series_form
from dsfusion_jobs.match.robustness.report import sections
from dsfusion_jobs.match.robustness.settings import Settings
from dsfusion_jobs.match.robustness.transform import Trial, run_trials, summarise
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import one_partition_at_a_time

TABLES = ("robustness", "damage")

_POOL_VALUES = 1 << 27  # of templates, and of candidates: each trial holds both on one executor
_CANDIDATES_PER_DAMAGE = 1_000  # each trial matches them under dozens of kinds and strengths
_DEFAULT_SOURCES = (1, 5, 15, 50, 200, 800)
_METHODS_IN_WORDS = {
    "auto": "auto",
    "nearest-described": "the nearest neighbour after auto's preprocessing",
    "paper": "paper",
    "nearest": "the nearest neighbour on the raw values",
}


def run(run: Run, settings: Settings) -> None:
    """Draw samples of the inputs, run every trial, and write the table and the report."""
    invariance = settings.invariance()
    inputs = read_inputs(run, settings.files(as_published="auto" not in settings.method), settings.partitions)
    if not inputs.is_labelled:
        raise InputError(
            "robustness scores its matches, so the candidates need the templates' labels. Pass --candidate-labels."
        )
    library = inputs.library
    source_counts = _source_counts(library, settings.sources)
    pool = library.draw(_pool_size(library), settings.seed)
    candidates = _sample_candidates(run, inputs, pool, settings.most_candidates, settings.seed)
    assert candidates.labels is not None
    experiment = Experiment(
        pool=pool,
        frame=library.frame,
        candidates=candidates.arrays,
        truth=candidates.labels,
        methods=tuple(sorted(set(settings.method))),
        invariance=invariance,
        noise_on=settings.noise_on,
        seed=settings.seed,
    )

    points = product(source_counts, sorted(set(settings.noise)), range(settings.trials))
    trials: list[Trial] = [Condition(sources, noise, trial) for sources, noise, trial in points]
    kinds = _kinds_of_damage(experiment, settings.damage)
    if kinds:
        strengths = tuple(sorted(set(settings.strengths)))
        for trial in range(settings.trials):
            trials.append(DamageSweep(source_counts[-1], trial, kinds, strengths, _CANDIDATES_PER_DAMAGE))
    with run.step("trials", f"Running {len(trials):,} trials"):
        scores = run_trials(run.spark.sparkContext, experiment, trials, settings.partitions).collect()

    summary = summarise(scores, ["sources", "noise"])
    run.write_table("robustness", pa.Table.from_pandas(summary, preserve_index=False))
    by_damage = None
    if kinds:
        by_damage = summarise(scores, ["damage", "strength"])
        run.write_table("damage", pa.Table.from_pandas(by_damage, preserve_index=False))
    run.headline = _headline(summary, settings.noise_on)
    write_report(run, sections(summary, by_damage, settings.noise_on))


def _kinds_of_damage(experiment: Experiment, asked: list[str] | None) -> tuple[str, ...]:
    suitable = list(damage_for(MemoryLibrary(experiment.pool, experiment.frame)))
    if asked is None:
        return tuple(suitable)
    for kind in asked:
        check_choice("--damage", kind, [*suitable, "none"])
    return tuple(kind for kind in suitable if kind in asked)


def _pool_size(library: Library) -> int:
    """How many sources a trial has room for."""
    library_values = math.prod(library.shape) * library.n_templates
    return min(library.n_sources, max(1, _POOL_VALUES * library.n_sources // library_values))


def _source_counts(library: Library, asked: list[int] | None) -> list[int]:
    """The numbers of sources to try, rising."""
    room = _pool_size(library)
    if asked is None:
        return sorted({min(count, room) for count in _DEFAULT_SOURCES})
    if max(asked) > room:
        why = "the templates form" if room == library.n_sources else "one executor's trial has room for"
        raise InputError(f"--sources asks for {max(asked):,}, but {why} only {room:,}. Ask for fewer.")
    return sorted(set(asked))


def _sample_candidates(run: Run, inputs: MatchInputs, pool: Sources, most: int, seed: int) -> Block:
    most = min(most, max(1, _POOL_VALUES // math.prod(inputs.library.shape)))
    form = replace(inputs.form, allows_gaps=False)
    if inputs.form.allows_gaps and are_series(inputs.library, pool):
        form = series_form(inputs.candidates, inputs.form)
    blocks = inputs.load_candidates(run, form)
    index = np.concatenate(blocks.map(lambda block: block.index).collect())
    if most < len(index):
        run.warn(
            f"Scored a random sample of {most:,} of the {len(index):,} candidates. --most-candidates sets its size."
        )
    chosen = np.random.default_rng(abs(seed)).permutation(index)[:most]
    sample = blocks.map(lambda block: block.take(np.isin(block.index, chosen)))
    return Block.join(list(one_partition_at_a_time(sample)))  # the driver's heap may not hold it whole


def _headline(summary: pd.DataFrame, noise_on: str) -> str:
    """The accuracies with most sources and most noise."""
    sources = summary.sources.max()
    noise = summary.noise.max()
    rows = summary[(summary.sources == sources) & (summary.noise == noise)]
    accuracy_of = dict(zip(rows.method, rows.accuracy, strict=True))
    accuracies = ", ".join(
        f"{accuracy_of[method]:.1%} for {words}"
        for method, words in _METHODS_IN_WORDS.items()
        if method in accuracy_of
    )
    return (
        f"With {many(sources, 'source')} and {noise:.0%} noise on the {noise_on}, accuracy is {accuracies}."
    )
