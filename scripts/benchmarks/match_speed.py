"""Speed and memory of match. Parts: kernel, job, growth."""

import tempfile
from functools import partial

import numpy as np
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from common import Measured, best_runs, best_time, choose, measure_job, mnist
from dsfusion_core.matching.correlation import standardise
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


def bare_product(templates: np.ndarray, candidates: np.ndarray) -> float:
    """The float32 product alone, of standardised rows into memory that is already there."""
    left, right = standardise(candidates), standardise(templates)
    out = np.ones((2000, len(right)), np.float32)
    return best_time(
        lambda: [np.matmul(part, right.T, out=out) for part in np.split(left, len(left) // 2000)], 2
    )


def kernel() -> None:
    (templates, labels), (candidates, _) = digits(50_000, 1), digits(2_000, 2)
    sources = Sources.group(templates, labels, np.arange(len(labels)) // 10, np.arange(10))
    with threadpool_limits(1):
        bare = bare_product(templates, candidates)
        print(f"bare product, one thread: {bare:.2f} s")
        for name, powers in (("paper", ()), ("auto's mapping, power 64", (64,))):
            print(
                f"{name}: {best_time(partial(Query(candidates, 10, powers).map_sources, [sources])) / bare:.2f}x"
            )
        for metric in ("euclidean", "cosine"):
            peer = NearestNeighbors(n_neighbors=1, algorithm="brute", metric=metric).fit(
                standardise(templates)
            )
            print(
                f"scikit-learn, {metric}: {best_time(partial(peer.kneighbors, standardise(candidates)), 2) / bare:.2f}x"
            )


def _match(templates: int, candidates: int, method: str, cores: int = 2) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        for name, count in (("templates", templates), ("candidates", candidates)):
            images, labels = digits(count, len(name))
            np.savez(f"{folder}/{name}.npz", images=images, labels=labels)
        inputs = "--templates", f"{folder}/templates.npz", "--candidates", f"{folder}/candidates.npz"
        measured = measure_job("match", *inputs, "--method", method, cores=cores)
    print(f"  {method}, {candidates:,} x {templates:,}, {cores} cores: {measured}", flush=True)
    return measured


def job() -> None:
    with threadpool_limits(2):
        bare = bare_product(digits(96_000, 1)[0], digits(20_000, 2)[0])
    print(f"bare product, two threads: {bare:.1f} s")
    for method in ("paper", "auto"):
        two, one = best_runs(*(partial(_match, 96_000, 20_000, method, cores) for cores in (2, 1)))
        print(
            f"{method}: {two.seconds / bare:.2f}x the product; two cores {one.seconds / two.seconds:.2f}x one"
        )


def growth() -> None:
    for method in ("paper", "auto"):
        base = _match(20_000, 10_000, method)
        print(f"{method}, ten times the sources: {_match(200_000, 10_000, method).against(base)}")
        print(f"{method}, ten times the candidates: {_match(20_000, 100_000, method).against(base)}")


if __name__ == "__main__":
    choose({"kernel": kernel, "job": job, "growth": growth})
