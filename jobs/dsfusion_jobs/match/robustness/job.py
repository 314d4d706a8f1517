"""Measure accuracy, belief and uncertainty against the number of sources and against noise."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field
from pyspark import RDD, SparkContext

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.experiment import Condition, Experiment, Outcome
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.reading import Inputs, TemplateSettings, read_inputs
from dsfusion_jobs.reports.figures import PALETTE, figure
from dsfusion_jobs.reports.page import Section, table, write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import CommaList
from dsfusion_jobs.runtime.tasks import map_capped

__all__: list[str] = []

TABLES = ("robustness",)

_POOL_VALUES = 1 << 27
_DEFAULT_SOURCES = (1, 5, 15, 50, 200, 800)


class Settings(TemplateSettings):
    sources: CommaList[Annotated[int, Field(ge=1)]] | None = Field(
        None,
        min_length=1,
        description="Numbers of sources to draw. [default: 1,5,15,50,200,800, as far as they go]",
    )
    noise: CommaList[Annotated[float, Field(ge=0, le=1)]] = Field(
        [0.0, 0.3, 0.5, 0.7], min_length=1, description="Shares of the pixels turned black or white."
    )
    noise_on: Literal["templates", "candidates"] = Field(
        "templates", description="Which images get the noise."
    )
    trials: int = Field(3, ge=1, description="Seeded draws of sources and noise for each point.")
    method: CommaList[Literal["auto", "paper"]] = Field(
        ["auto", "paper"], min_length=1, description="Methods to put beside the nearest neighbour."
    )
    most_candidates: int = Field(
        5_000, ge=1, description="Use a seeded sample of this many candidates at most."
    )


def run_trials(
    context: SparkContext, experiment: Experiment, conditions: list[Condition], partitions: int | None = None
) -> "RDD[Outcome]":
    """Each trial runs whole on one executor. Conditions are dealt out by size, so tasks cost alike."""
    shared = context.broadcast(experiment)
    count = min(len(conditions), partitions or 4 * context.defaultParallelism)
    ordered = sorted(conditions, key=lambda condition: -condition.sources)

    def work(hands: Iterable[list[Condition]]) -> Iterator[Outcome]:
        for hand in hands:
            for condition in hand:
                yield from shared.value.trial(condition)

    return map_capped(context.parallelize([ordered[k::count] for k in range(count)], count), work)


def summarise(outcomes: Iterable[Outcome]) -> pd.DataFrame:
    trials = pd.DataFrame(list(outcomes)).sort_values(["sources", "noise", "method", "trial"])
    trials["accuracy"] = trials.right / (trials.right + trials.wrong)
    points = trials.groupby(["sources", "noise", "method"])
    summary = points.accuracy.agg(accuracy="mean", accuracy_se="sem", trials="count")
    sums = points.sum(min_count=1)
    for measure, side in product(("belief", "uncertainty"), ("right", "wrong")):
        summary[f"{measure}_{side}"] = sums[f"{measure}_{side}"] / sums[side].where(sums[side] > 0)
    return summary.reset_index()


def _experiment(run: Run, inputs: Inputs, settings: Settings) -> tuple[Experiment, list[int]]:
    """Bounded samples of the sources and of the candidates, and the numbers of sources to try."""
    library, values = inputs.library, int(np.prod(inputs.library.shape))
    if not inputs.labelled:
        raise InputError(
            "robustness scores its matches, so the candidates need labels. Pass --candidate-labels."
        )
    room = min(library.sources, max(1, _POOL_VALUES * library.sources // (values * library.templates)))
    counts = sorted(set(settings.sources or (min(count, room) for count in _DEFAULT_SOURCES)))
    if counts[-1] > room:
        why = "the templates form" if room == library.sources else "one executor's trial has room for"
        raise InputError(f"--sources asks for {counts[-1]:,}, but {why} only {room:,}. Ask for fewer.")
    most, total = min(settings.most_candidates, max(1, _POOL_VALUES // values)), run.counts["candidates"]
    index = np.concatenate(inputs.candidates.map(lambda block: block.index).collect())
    chosen = np.random.default_rng(abs(settings.seed)).permutation(index)[:most]
    if most < total:
        run.warn(f"Scored a seeded sample of {most:,} of the {total:,} candidates; see --most-candidates.")
    sample = Block.join(
        inputs.candidates.map(lambda block: block.take(np.isin(block.index, chosen))).collect()
    )
    assert sample.labels is not None
    pool = library.draw(room, settings.seed)
    methods = tuple(sorted(set(settings.method)))
    return Experiment(
        pool, library.frame, sample.arrays, sample.labels, methods, settings.noise_on, settings.seed
    ), counts


def _at_most_four(values: pd.Series) -> np.ndarray:
    levels = np.unique(values)
    return levels[np.unique(np.linspace(0, len(levels) - 1, 4).round().astype(int))]


def _panels(summary: pd.DataFrame, along: str, across: str, noise_on: str) -> Section:
    labels = {"sources": "Number of sources", "noise": f"Noise on the {noise_on} (share of pixels)"}
    levels = _at_most_four(summary[across])
    drawing = figure(1.2 + 2.2 * max(len(levels), 2), 7.2)
    grid = drawing.subplots(3, len(levels), sharex=True, sharey="row", squeeze=False)
    for column, level in zip(grid.T, levels, strict=True):
        for method, points in summary[summary[across] == level].groupby("method"):
            style = {
                "color": PALETTE[("auto", "paper", "nearest").index(str(method))],
                "marker": "o",
                "markersize": 3,
            }
            column[0].errorbar(
                points[along], 100 * points.accuracy, 100 * points.accuracy_se, label=method, **style
            )
            for axes, measure in zip(column[1:], ("belief", "uncertainty"), strict=True):
                axes.plot(points[along], points[f"{measure}_right"], **style)
                axes.plot(points[along], points[f"{measure}_wrong"], linestyle="--", **style)
        column[0].set_title(
            many(level, "source") if across == "sources" else f"{level:.0%} noise", fontsize=10
        )
        if along == "sources":
            column[2].set_xscale("log")
            column[2].minorticks_off()
            column[2].set_xticks(ticks := _at_most_four(summary.sources), [f"{tick:,}" for tick in ticks])
    for axes, label in zip(
        grid[:, 0], ("Accuracy (%)", "Belief (0 to 1)", "Uncertainty (0 to 1)"), strict=True
    ):
        axes.set_ylabel(label)
    grid[0, 0].legend(fontsize=8)
    drawing.supxlabel(labels[along], fontsize=10)
    caption = (
        "Bars are standard errors over trials. Solid lines are right matches, and dashed lines wrong ones."
    )
    return Section(
        "Against the number of sources" if along == "sources" else "Against noise", caption, drawing
    )


def run(run: Run, settings: Settings) -> None:
    inputs = read_inputs(run, settings)
    experiment, counts = _experiment(run, inputs, settings)
    conditions = [
        Condition(*point) for point in product(counts, sorted(set(settings.noise)), range(settings.trials))
    ]
    with run.step("trials", f"Running {len(conditions):,} trials"):
        summary = summarise(
            run_trials(run.spark.sparkContext, experiment, conditions, settings.partitions).collect()
        )
    result = pa.Table.from_pandas(summary, preserve_index=False)
    run.write_table("robustness", result)
    hardest = summary[(summary.sources == counts[-1]) & (summary.noise == summary.noise.max())]
    run.headline = (
        f"With {many(counts[-1], 'source')} and {summary.noise.max():.0%} noise on the {settings.noise_on}, accuracy is "
        + ", ".join(f"{row.accuracy:.1%} for {row.method}" for row in hardest.itertuples())
        + "."
    )
    curves = [
        _panels(summary, *axes, settings.noise_on) for axes in (("sources", "noise"), ("noise", "sources"))
    ]
    write_report(
        run, [*curves, table("Every point", "nearest is the nearest neighbour by correlation.", result)]
    )
