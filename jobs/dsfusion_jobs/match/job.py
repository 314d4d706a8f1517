"""Match candidates against sources of templates."""

from collections.abc import Iterator
from typing import Literal

import pyarrow as pa
from pydantic import Field

from dsfusion_core.matching.auto import fit_method
from dsfusion_jobs.formats.templates import TemplateSettings, read_inputs
from dsfusion_jobs.match.digest import Digest
from dsfusion_jobs.match.fusion import SCHEMA, as_table, match_blocks
from dsfusion_jobs.match.report import sections
from dsfusion_jobs.reports.page import facts, write_report
from dsfusion_jobs.runtime.run import Run


class Settings(TemplateSettings):
    method: Literal["auto", "paper"] = Field(
        "auto", description="auto tunes itself on the templates; paper is Napoli's published mapping."
    )


def _conclude(run: Run, digest: Digest, labelled: bool) -> None:
    run.counts["undecided"] = digest.undecided
    run.results |= {
        "accuracy": digest.right / digest.count if labelled else None,
        "mean_belief": digest.belief_sum / digest.count,
        "mean_uncertainty": digest.uncertainty_sum / digest.count,
    }
    outcome = (
        f"accuracy {digest.right / digest.count:.2%}"
        if labelled
        else f"mean belief {run.results['mean_belief']:.2f}"
    )
    run.headline = (
        f"Matched {digest.count:,} candidates against {run.counts['sources']:,} sources of "
        f"{run.counts['classes']:,} classes: {outcome}."
    )
    if digest.undecided:
        run.warn(f"No decision for {digest.undecided:,} candidates that are blank or resemble no template.")


def run(run: Run, settings: Settings) -> None:
    inputs = read_inputs(run, settings)
    library, digest = inputs.library, Digest()
    with run.step("fit", "Choosing the mapping from the templates"):
        method = fit_method(library, settings.method, settings.seed)
    with run.step("fuse", "Fusing") as tell:

        def tables() -> Iterator[pa.Table]:
            for block, matches in match_blocks(library, method, inputs.candidates):
                digest.add(block, matches)
                tell(f"{digest.count:,} of {run.counts['candidates']:,} candidates")
                yield as_table(block, matches, library.sources)

        run.write_blocks("matches", SCHEMA, tables())
    run.results |= method.summary()
    _conclude(run, digest, inputs.labelled)
    with run.step("report", "Drawing the report"):
        digest.find_templates(library, method)
        write_report(run, [*sections(digest, library.frame, inputs.labelled), facts("Result", run.results)])
    library.release()
