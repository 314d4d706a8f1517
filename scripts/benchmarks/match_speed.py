"""Speed and memory of match. Parts: kernel, job, templates, candidates."""

import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from common import Measured, best_cpu_time, best_runs, best_time, choose, measure_job, mnist, show_growth
from dsfusion_core.matching.arrays import fit_templates
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import Query
from dsfusion_core.matching.sources import Sources


def digits(count: int, seed: int, among: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Simulated from MNIST: equally many of each digit, each shifted and lightly speckled, so none repeats."""
    images, labels = (part[among] for part in mnist())
    random = np.random.default_rng(seed)
    wanted = np.arange(count) % 10
    drawn = np.empty((count, 28, 28), np.uint8)
    for digit in range(10):
        drawn[wanted == digit] = random.choice(images[labels == digit], (wanted == digit).sum())
    for rows in np.array_split(random.permutation(count), 25):
        drawn[rows] = np.roll(drawn[rows], random.integers(-2, 3, 2), axis=(1, 2))
    return drawn ^ random.integers(0, 8, drawn.shape, np.uint8), wanted


def bare_product(templates: np.ndarray, candidates: np.ndarray, timer: Callable = best_time) -> float:
    """The float32 product alone, of standardised rows into memory that is already there."""
    left, right = standardise(candidates), standardise(templates)
    out = np.ones((2000, len(right)), np.float32)
    return timer(lambda: [np.matmul(part, right.T, out=out) for part in np.split(left, len(left) // 2000)])


def as_correlated(
    method: str, templates: np.ndarray, labels: np.ndarray, candidates: np.ndarray
) -> tuple[Sources, np.ndarray, tuple[int, ...]]:
    """The sources and candidates as a method correlates them, and its powers. auto's rows are shorter than the pixels."""
    library, matcher = fit_templates(templates, labels, None, method, 0, Invariance(), None)
    (view,) = matcher.main.views
    powers = () if view.power is None else (view.power,)
    return library.described(view.description), view.description.of_candidates(candidates), powers


def kernel() -> None:
    """Exact search in CPU seconds on one thread. The product and the rival get the same rows as each method."""
    (templates, labels), (images, _) = digits(50_000, 1), digits(2_000, 2)
    with threadpool_limits(1):
        for method in ("paper", "auto"):
            sources, candidates, powers = as_correlated(method, templates, labels, images)
            bare = bare_product(sources.templates, candidates, best_cpu_time)
            ours = best_cpu_time(partial(Query(candidates, 10, powers).map_sources, [sources]))
            print(f"{method}, on {candidates[0].size} values: {ours / bare:.2f}x the product's {bare:.2f} s")
            for metric in ("euclidean", "cosine"):
                peer = NearestNeighbors(n_neighbors=1, algorithm="brute", metric=metric)
                peer.fit(standardise(sources.templates))
                theirs = best_cpu_time(partial(peer.kneighbors, standardise(candidates)))
                print(f"  scikit-learn, {metric}: {theirs / bare:.2f}x", flush=True)


def _match(templates: int, candidates: int, *flags: str, cores: int = 2) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        for name, count in (("templates", templates), ("candidates", candidates)):
            images, labels = digits(count, len(name))
            np.savez(f"{folder}/{name}.npz", images=images, labels=labels)
        inputs = "--templates", f"{folder}/templates.npz", "--candidates", f"{folder}/candidates.npz"
        measured = measure_job("match", *inputs, *flags, cores=cores)
    print(f"  {' '.join(flags)}, {candidates:,} x {templates:,}, {cores} cores: {measured}", flush=True)
    return measured


def job() -> None:
    """The whole job, beside the product of the rows that it correlates. Pruned search skips most of that product."""
    (templates, labels), (images, _) = digits(96_000, 1), digits(20_000, 2)
    for method in ("paper", "auto"):
        sources, candidates, _ = as_correlated(method, templates, labels, images)
        with threadpool_limits(2):
            bare = bare_product(sources.templates, candidates)
        run = partial(_match, len(templates), len(images), "--method", method)
        two, one = best_runs(partial(run, cores=2), partial(run, cores=1))
        print(
            f"{method}: {two.seconds:.1f} s, or {two.seconds / bare:.2f}x the product on {candidates[0].size} values "
            f"({bare:.1f} s); two cores are {one.seconds / two.seconds:.2f}x as fast as one"
        )


def more_templates() -> None:
    show_growth(
        "paper, templates", lambda count: _match(count, 20_000, "--method", "paper"), 200, 60_000, 240_000
    )


def more_candidates() -> None:
    show_growth(
        "auto, candidates", lambda count: _match(60_000, count, "--method", "auto"), 200, 400_000, 1_600_000
    )


if __name__ == "__main__":
    choose({"kernel": kernel, "job": job, "templates": more_templates, "candidates": more_candidates})
