"""Matching from one DataFrame to another, in the caller's own session."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from dsfusion_core.foundation.errors import check_between, check_choice
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS
from dsfusion_core.matching.tuning.fitting import METHODS, fit_matcher
from dsfusion_jobs.match.dataframes import blocks_of
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.plans import PLANS, calibrated, planned
from dsfusion_jobs.match.search import Matched, Search
from dsfusion_jobs.match.tables import MATCHES, matches_table
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.tasks import capped_threads, computed, map_capped


def match_templates(
    templates: DataFrame,
    candidates: DataFrame,
    *,
    method: str = "auto",
    seed: int = 0,
    coverage: float | None = None,
    calibration: DataFrame | None = None,
    partitions: int | None = None,
    false_alarms: float = DEFAULT_FALSE_ALARMS,
    matters: Sequence[str] = (),
    ignore: Sequence[str] = (),
    exact: bool = False,
    plan: str = "auto",
) -> DataFrame:
    """Match candidates against sources of templates on Spark, and fuse the sources with ``treeReduce``.

    The work is done at once, not when the result is first used.

    Parameters
    ----------
    templates : DataFrame
        The columns ``array`` (numbers, nested for images), ``label`` and optionally ``source``. With no
        sources, the k-th template of each class forms source k. Series may have nulls and unequal lengths.
    candidates : DataFrame
        The column ``array``, of the templates' shape. Optionally ``candidate`` (a name) and ``label``, which is
        returned as ``truth``.
    method : {"auto", "paper"}, default "auto"
        "auto" tunes itself on the templates. "paper" is the mapping of Napoli (2018), as published.
    seed : int, default 0
        Decides which sources are held out for tuning and calibration.
    coverage : float, optional
        Add prediction sets that hold the true class this often, as in 0.95.
    calibration : DataFrame, optional
        The columns ``array`` and ``label``: examples like the candidates, to learn confidence and prediction
        sets from. By default they are learned from held-out templates.
    partitions : int, optional
        Split the sources at least this many ways. The default is the number of cores.
    false_alarms : float, default 0.05
        The share of candidates of known classes that may get the status "unknown".
    matters, ignore : sequence of str, optional
        Traits that tell the classes apart, and traits that must not count, among "position", "size", "aspect",
        "turn", "polarity", "light" and "colour". "auto" decides the others from the templates.
    exact : bool, default False
        Correlate with every template. By default "auto" prunes the search in a large library.
    plan : {"auto", "broadcast", "blocks", "sources"}, default "auto"
        How the work is spread. "auto" sends a library that fits an executor to the candidates, and has a larger
        one meet them in blocks. Only "sources" passes the candidates through the driver.

    Returns
    -------
    DataFrame
        The table ``matches`` of the job, with a row for each candidate, in order. It is held on the executors.

    Raises
    ------
    InputError
        If a column is missing or null, the shapes disagree, or a source has two templates of one class.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    PhD dissertation, University of Virginia. Chapter 3.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.match import match_templates
    >>> spark = SparkSession.builder.getOrCreate()
    >>> templates = spark.createDataFrame([([0, 1, 2], "up"), ([2, 1, 0], "down")], ["array", "label"])
    >>> candidates = spark.createDataFrame([([5, 6, 8],)], ["array"])
    >>> match_templates(templates, candidates).first().label
    'up'
    """
    check_choice("method", method, METHODS)
    check_choice("plan", plan, PLANS)
    check_between("false_alarms", false_alarms, 0, 1)
    asked = Invariance.of(matters, ignore)
    spark = templates.sparkSession
    check_executors(spark)
    with input_errors(), ExitStack() as cleanup:
        template_blocks = blocks_of(templates, "templates", ["array", "label"], allows_gaps=method == "auto")
        library = SparkLibrary(cleanup.enter_context(template_blocks), partitions)
        cleanup.callback(library.release)

        with capped_threads():
            matcher = fit_matcher(library, method, seed, asked)
        if exact:
            matcher = matcher.exact()
        like_templates = partial(blocks_of, shape=library.shape, allows_gaps=matcher.takes_series)
        if calibration is not None:
            with like_templates(calibration, "calibration", ["array", "label"]) as labelled:
                matcher = calibrated(library, matcher, labelled)

        candidate_blocks = cleanup.enter_context(like_templates(candidates, "candidates", ["array"]))
        search = Search(matcher, library.frame, false_alarms)
        n_candidates = candidate_blocks.map(len).sum()
        with planned(
            library, search, candidate_blocks, n_candidates, plan, partitions, may_use_driver=False
        ) as work:
            tables = computed(map_capped(work.matched, partial(_tables, library.n_sources, coverage)))
    return to_frame(spark, tables, MATCHES)


def _tables(n_sources: int, coverage: float | None, batches: Iterable[Matched]) -> Iterator[pa.Table]:
    for block, matches in batches:
        yield matches_table(block, matches, n_sources, coverage)
