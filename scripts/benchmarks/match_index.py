"""Pruned search against FAISS and against the exact answer. Parts: faiss, library, growing, job, lake, embeddings."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from cluster import driver_alone_s
from common import Measured, best_cpu_time, best_time, chars74k, choose, measure_job, mnist
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import MemoryLibrary
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import Matches
from dsfusion_core.matching.search.agreement import Agreement
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_core.matching.tuning.fitting import fit_matcher
from dsfusion_core.matching.tuning.growing import Growth
from dsfusion_core.matching.tuning.origin import Origin
from match_speed import digits

# No constant was chosen on the last 2,000 digits, from which the candidates are simulated.
templates_of = partial(digits, seed=1, among=slice(8_000))
candidates_of = partial(digits, seed=2, among=slice(8_000, None))

_FAISS_INDEXES = {
    "pixels": ("PCA64,IVF1024,Flat", "PCA128,IVF1024,Flat"),
    "description": ("PCA32,IVF1024,Flat", "PCA64,IVF1024,Flat", "IVF1024,Flat", "IVF1024,PQ40x4fs,RFlat"),
}
_FAISS_PROBES = (1, 2, 4, 16)
_FAISS_TRAINING = 40_000  # the least that it accepts for 1,024 cells


def _timed(work: Callable[[], object]) -> tuple[object, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def _library(images: np.ndarray, labels: np.ndarray) -> MemoryLibrary:
    frame, classes = np.unique(labels, return_inverse=True)
    return MemoryLibrary(Sources.group(images, classes, rank_within(classes), frame), frame)


def _build(images: np.ndarray, labels: np.ndarray) -> tuple[MemoryLibrary, Matcher]:
    library = _library(images, labels)
    return library, fit_matcher(library, "auto", 0)


def _search(library: MemoryLibrary, matcher: Matcher, candidates: np.ndarray) -> tuple[Matches, np.ndarray]:
    """From the pixels to the confidence."""
    matches = matcher.match(library, matcher.describe(candidates))
    return matches, matches.confidence


def _warm_up() -> None:
    _search(*_build(*templates_of(50_000)), candidates_of(100)[0])


def _faiss_rows(kind: str, prepare: Callable, templates: tuple, candidates: tuple) -> None:
    """The nearest template by correlation. Both times include ``prepare``, which makes the rows."""
    rows, preparing_s = _timed(lambda: prepare(templates[0], False))
    queries = prepare(candidates[0], True)
    querying_s = best_time(lambda: prepare(candidates[0], True))
    for name in _FAISS_INDEXES[kind]:
        if "PQ" in name:  # which needs a multiple of its 40 parts
            name = f"PCA160,{name}"
        index = faiss.index_factory(rows.shape[1], name)
        _, training_s = _timed(partial(index.train, rows[:_FAISS_TRAINING]))
        _, adding_s = _timed(partial(index.add, rows))
        for probes in _FAISS_PROBES:
            faiss.ParameterSpace().set_index_parameter(index, "nprobe", probes)
            search_s = best_time(partial(index.search, queries, 1), 2)
            right = np.mean(templates[1][index.search(queries, 1)[1][:, 0]] == candidates[1])
            print(
                f"FAISS on {kind}, {name}, {probes} probes: build {preparing_s + training_s + adding_s:.1f} s, "
                f"search {querying_s + search_s:.2f} s (the index alone {search_s:.2f}), {right:.2%} right",
                flush=True,
            )


def against_faiss() -> None:
    templates, candidates = templates_of(300_000), candidates_of(30_000)
    faiss.omp_set_num_threads(1)
    with threadpool_limits(1):
        _warm_up()
        (library, matcher), build_s = _timed(partial(_build, *templates))
        pruned, confidence = _search(library, matcher, candidates[0])
        search_s = best_time(partial(_search, library, matcher, candidates[0]))
        (exact, _), exact_s = _timed(partial(_search, library, matcher.exact(), candidates[0]))
        for name, matches, seconds in (("pruned", pruned, search_s), ("exact", exact, exact_s)):
            right = np.mean(matches.labels == candidates[1])
            print(f"auto, {name}: build {build_s:.1f} s, search {seconds:.2f} s, {right:.2%} right")
        print(f"agreement: {Agreement.of(pruned.choice, confidence, exact).summary()}", flush=True)

        description = matcher.main.views[0].description

        def described(images: np.ndarray, are_candidates: bool) -> np.ndarray:
            if are_candidates:
                return standardise(description.of_candidates(images))
            return standardise(description.of_templates(library.sources.with_templates(images)).templates)

        _faiss_rows("pixels", lambda images, _: standardise(images), templates, candidates)
        _faiss_rows("description", described, templates, candidates)


def library_growth() -> None:
    """The search alone, in CPU seconds. Describing the candidates costs the same in any library, so it is left out."""
    candidates, _ = candidates_of(30_000)
    with threadpool_limits(1):
        for count in (100_000, 1_000_000):
            library, matcher = _build(*templates_of(count))
            described = matcher.describe(candidates)
            print(f"{count:,} templates: {best_cpu_time(partial(matcher.match, library, described)):.2f} s")


def growing() -> None:
    fonts = chars74k()
    for images, labels in (mnist(), (fonts.reshape(-1, 28, 28), np.tile(np.arange(10), len(fonts)))):
        whole, matcher = _build(images[:8000], labels[:8000])
        matchers = [matcher]
        for count in (4000, 1000):
            first, old = _build(images[:count], labels[:count])
            matchers.append(
                Growth(whole, old, first.frame, Origin.of(first, old, Invariance(), seed=0)).matcher()
            )
        print(
            [
                f"{np.mean(_search(whole, own, images[8000:])[0].labels == labels[8000:]):.2%}"
                for own in matchers
            ]
        )


def _save(folder: str, images: np.ndarray, labels: np.ndarray) -> str:
    path = f"{folder}/{len(labels)}.npz"
    np.savez(path, images=images, labels=labels)
    return path


def _job(title: str, *arguments: object, cores: int = 2) -> Measured:
    measured = measure_job("match", *arguments, cores=cores)
    results = measured.record["results"]
    print(f"{title}: {measured}; right {results.get('accuracy')}; {results.get('agreement')}", flush=True)
    return measured


def job() -> None:
    """Whole jobs from a saved library, on one core, with pruned and with exact search."""
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/library"
        _job("saving", "--templates", _save(folder, *templates_of(300_000)), "--save-library", library)
        inputs = "--library", library, "--candidates", _save(folder, *candidates_of(30_000))
        _job("pruned", *inputs, cores=1)
        _job("exact", *inputs, "--exact", cores=1)


def _write_parquet(path: str, rows: np.ndarray, labels: np.ndarray) -> None:
    """Each array as nested lists."""
    lists = pa.array(rows.ravel())
    for length in rows.shape[:0:-1]:
        lists = pa.FixedSizeListArray.from_arrays(lists, length)
    pq.write_table(pa.table({"array": lists, "label": labels}), path, row_group_size=10_000)


def lake() -> None:
    """Parquet candidates with a driver heap of 512 MB, against templates that are tuned in the run."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ |= {"DSFUSION_EVENTS": f"{folder}/events", "SPARK_DRIVER_MEMORY": "512m"}
        templates = _save(folder, *templates_of(60_000))
        Path(folder, "candidates").mkdir()
        images, labels = candidates_of(100_000)
        runs = []
        for n_files in (1, 10):
            for number in range(n_files):
                _write_parquet(f"{folder}/candidates/{number}.parquet", images ^ np.uint8(number), labels)
            runs.append(
                _job(
                    f"{n_files * len(labels):,}",
                    "--templates",
                    templates,
                    "--candidates",
                    f"{folder}/candidates",
                )
            )
            alone_s = driver_alone_s(max(Path(folder, "events").iterdir()))
            print(f"  the driver alone: {alone_s:.1f} s, {alone_s / runs[-1].seconds:.1%}")
        # The smaller run is mostly fixed cost, so only memory is compared. match_speed.py measures the growth in time.
        print({kind: round(peak / runs[0].peak_mb[kind], 2) for kind, peak in runs[1].peak_mb.items()})
        del os.environ["DSFUSION_EVENTS"], os.environ["SPARK_DRIVER_MEMORY"]


def _embeddings(labels: np.ndarray, seed: int, n_values: int = 384) -> np.ndarray:
    """Simulated: classes in 100 families, a falling spectrum, and noise whose level differs by row."""
    fixed = np.random.default_rng(0)
    basis = fixed.normal(size=(n_values, n_values)) / np.sqrt(np.arange(1, n_values + 1))[:, None]
    families = fixed.normal(size=(100, n_values))
    centres = families[np.arange(10_000) % 100] + 0.7 * fixed.normal(size=(10_000, n_values))
    random = np.random.default_rng(seed)
    rows = random.standard_normal((len(labels), n_values), np.float32)
    rows *= random.uniform(0.6, 2.2, (len(labels), 1))
    rows += centres.astype(np.float32)[labels]
    return rows @ basis.astype(np.float32)


def embeddings() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for seed, count in enumerate((1_000_000, 20_000), start=3):
            labels = np.arange(count) % 10_000
            _write_parquet(f"{folder}/{count}.parquet", _embeddings(labels, seed), labels)
        inputs = "--templates", f"{folder}/1000000.parquet", "--candidates", f"{folder}/20000.parquet"
        print(_job("10,000 classes", *inputs).record["results"])


if __name__ == "__main__":
    choose(
        {
            "faiss": against_faiss,
            "library": library_growth,
            "growing": growing,
            "job": job,
            "lake": lake,
            "embeddings": embeddings,
        }
    )
