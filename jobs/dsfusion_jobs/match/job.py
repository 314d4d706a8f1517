"""Match candidates against sources of templates."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.auto import fit_method
from dsfusion_core.matching.method import UNCALIBRATED, Method
from dsfusion_jobs.inputs.images import open_candidates
from dsfusion_jobs.match.digest import Digest
from dsfusion_jobs.match.fusion import SCHEMA, as_table, calibrated, match_blocks
from dsfusion_jobs.match.map_and_tree_reduce import SparkLibrary
from dsfusion_jobs.match.reading import TemplateSettings, read_inputs
from dsfusion_jobs.match.report import sections
from dsfusion_jobs.reports.page import facts, write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT

TABLES = ("matches", "evidence")

_EVIDENCE = pa.schema(
    [("item", pa.string()), ("source", pa.string()), ("focal", pa.string()), ("mass", pa.float64())]
)


class Settings(TemplateSettings):
    method: Literal["auto", "paper"] = Field(
        "auto", description="auto tunes itself on the templates; paper is Napoli's published mapping."
    )
    coverage: float | None = Field(
        None, gt=0, lt=1, description="Add sets that hold the true class this often."
    )
    calibration: Annotated[str | None, INPUT] = Field(
        None,
        description="Labelled examples like the candidates, to learn confidence from. [default: held-out templates]",
    )
    calibration_labels: Annotated[str | None, INPUT] = Field(
        None, description="Their labels, if they carry none."
    )
    as_source: str | None = Field(
        None,
        min_length=1,
        description="Also write the matches as evidence for combine, from a source of this name.",
    )

    def unwritten(self) -> dict[str, str]:
        return {} if self.as_source else {"evidence": "as_source"}


def _as_evidence(run: Run, source: str) -> Iterator[pa.Table]:
    """The confidence goes on the label, up to 0.99 so that other sources can outweigh it, and the rest on the frame."""
    with run.storage.open(f"{run.folder}/matches.parquet") as stream:
        for batch in pq.ParquetFile(stream).iter_batches(
            columns=["candidate", "label", "confidence", "belief"]
        ):
            rows = batch.to_pandas()
            mass = rows.confidence.fillna(rows.belief).where(rows.label.notna(), 0).clip(0, 0.99).round(4)
            both = pd.concat(
                [rows.assign(focal=rows.label, mass=mass), rows.assign(focal="*", mass=(1 - mass).round(4))]
            )
            both = (
                both[both.mass > 0]
                .sort_index(kind="stable")
                .assign(item=lambda part: part.candidate, source=source)
            )
            yield pa.Table.from_pandas(both[_EVIDENCE.names], _EVIDENCE, preserve_index=False)


def _fit(run: Run, settings: Settings, library: SparkLibrary) -> Method:
    method = fit_method(library, settings.method, settings.seed)
    if settings.calibration is not None:
        known = open_candidates(
            run, settings.calibration, settings.calibration_labels, settings.layout, library.frame
        )
        if known.labels is None:
            raise InputError(f"{settings.calibration} has no labels. Pass --calibration-labels.")
        method = calibrated(library, method, known.load(run, library.shape, "calibration"))
    elif settings.calibration_labels is not None:
        raise InputError("--calibration-labels needs --calibration, the examples that they label.")
    elif method.recipe.edges and method.recipe.denoiser:
        run.warn(
            "The templates are noisy, so confidence is too low for cleaner candidates. --calibration corrects it."
        )
    if method.calibration is None:
        if settings.coverage is not None:
            raise InputError(f"--coverage cannot be met: {UNCALIBRATED}. Pass --calibration.")
        run.warn(f"Confidence is null: {UNCALIBRATED}.")
    elif settings.coverage is not None and method.calibration.widest_gap(settings.coverage) == math.inf:
        run.warn(
            f"{len(method.calibration.gaps):,} examples are too few for this --coverage, so every set is *."
        )
    return method


def _conclude(run: Run, digest: Digest, labelled: bool) -> None:
    run.counts["undecided"] = digest.undecided
    run.results |= {
        "accuracy": digest.right / digest.count if labelled else None,
        "mean_belief": digest.belief_sum / digest.count,
        "mean_uncertainty": digest.uncertainty_sum / digest.count,
        "calibration_error": digest.reliability["confidence"].error if labelled else None,
        "coverage": digest.covered / digest.count if labelled and digest.coverage else None,
        "mean_set_size": digest.set_members / digest.count if digest.coverage else None,
    }
    outcome = (
        f"accuracy {digest.right / digest.count:.2%}"
        if labelled
        else f"mean belief {run.results['mean_belief']:.2f}"
    )
    run.headline = (
        f"Matched {many(digest.count, 'candidate')} against {many(run.counts['sources'], 'source')} of "
        f"{run.counts['classes']:,} classes: {outcome}."
    )
    if digest.undecided:
        run.warn(f"No decision for {many(digest.undecided, 'candidate')}: blank, or like no template.")


def run(run: Run, settings: Settings) -> None:
    inputs = read_inputs(run, settings)
    library, digest = inputs.library, Digest(settings.coverage)
    with run.step("fit", "Tuning and calibrating"):
        method = _fit(run, settings, library)
    with run.step("fuse", "Fusing") as tell:

        def tables() -> Iterator[pa.Table]:
            for block, matches in match_blocks(library, method, inputs.candidates):
                digest.add(block, matches)
                tell(f"{digest.count:,} of {run.counts['candidates']:,} candidates")
                yield as_table(block, matches, library.sources, settings.coverage)

        run.write_blocks("matches", SCHEMA, tables())
        if settings.as_source:
            run.write_blocks("evidence", _EVIDENCE, _as_evidence(run, settings.as_source))
    run.results |= method.summary()
    _conclude(run, digest, inputs.labelled)
    with run.step("report", "Drawing the report"):
        digest.find_templates(library, method)
        write_report(run, [*sections(digest, library.frame, inputs.labelled), facts("Result", run.results)])
    library.release()
