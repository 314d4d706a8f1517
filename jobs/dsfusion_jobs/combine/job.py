"""Fuse a table of evidence, item by item."""

from typing import Annotated, Any, Literal

from pydantic import Field

from dsfusion_core.belief.frames import Frame, split_focal
from dsfusion_core.foundation.errors import many
from dsfusion_jobs.combine.evidence import clean_rows
from dsfusion_jobs.combine.fusion import Fusion, Options, fuse
from dsfusion_jobs.combine.report import MOST_DISAGREEING, Digest, sections, worst_sources
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED, REQUIRED, SOURCES
from dsfusion_jobs.combine.state import State, updating
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings

TABLES = ("fused", "decisions", "sources")


class Settings(JobSettings):
    evidence: Annotated[CommaList[str], INPUT] = Field(
        min_length=1,
        description="CSV or Parquet tables, or folders of them: item, source, focal, mass, reliability.",
    )
    frame: CommaList[str] | None = Field(
        None, min_length=1, description="All possible labels. [default: those seen]"
    )
    rule: Literal[
        "dempster",
        "conjunctive",
        "disjunctive",
        "yager",
        "dubois-prade",
        "pcr5",
        "pcr6",
        "mean",
        "murphy",
        "cautious",
    ] = Field("dempster", description="The rule of combination.")
    decision: Literal["pignistic", "belief", "plausibility"] = Field(
        "pignistic", description="The score that picks a label."
    )
    abstain_below: float = Field(0.0, ge=0, le=1, description="Make no decision whose score is under this.")
    state: str | None = Field(
        None, min_length=1, description="A folder of fused evidence to add to. Made if absent."
    )
    batch: str = Field(
        "", description="A name, such as a date, that makes this run's sources new to the state."
    )


def _options(settings: Settings, state: State | None) -> Options:
    stored: dict[str, Any] = (
        state.record if state and state.record else {"frame": [], "frame_is_fixed": False}
    )
    given = [label for part in settings.frame or () for label in split_focal(part)]
    labels = given or (stored["frame"] if stored["frame_is_fixed"] else None)
    return Options(
        rule=settings.rule,
        decision=settings.decision,
        abstain_below=settings.abstain_below,
        frame=Frame.of(labels) if labels else None,
        known=tuple(stored["frame"]),
        saving=state is not None,
        partitions=settings.partitions,
        where=", ".join(settings.evidence),
    )


def _report(run: Run, fusion: Fusion, rule: str) -> None:
    digest, sources = (
        fusion.table("decisions").map(Digest.of).treeReduce(Digest.__add__),
        worst_sources(fusion),
    )
    counts = fusion.counts
    run.counts |= {"evidence_rows": counts["evidence_read"], "new_statements": counts["statements"]}
    run.counts |= {"already_in_state": counts["repeats"], "decided": digest.count("decided")}
    run.results |= {"frame": list(fusion.frame.labels), "most_disagreeing": sources.to_pylist()}
    run.headline = f"Fused {many(counts['decisions'], 'item')} by the {rule} rule, and decided {digest.count('decided'):,}."
    if len(sources) and (worst := sources.to_pylist()[0])["disagreement"] > 0:
        run.headline += f" The source {worst['source']!r} disagrees most with the rest."
    if conflicted := digest.count("total conflict"):
        run.warn(
            f"The sources of {many(conflicted, 'item')} contradict each other totally. Give them a reliability under 1."
        )
    if counts["repeats"]:
        run.warn(f"{counts['repeats']:,} statements were in the state already, and were not counted again.")
    write_report(run, sections(digest, sources))


def run(run: Run, settings: Settings) -> None:
    with updating(run, settings.state, settings.rule, settings.evidence) as state:
        options, batch = _options(settings, state), settings.batch
        with run.step("fuse", "Reading and fusing the evidence"):
            tables = read_spread(run, settings.evidence, REQUIRED)
            evidence = run.keep(
                tables.map(lambda table: ("evidence", clean_rows(table, options.frame, batch)))
            )
            fusion = fuse(
                run.spark.sparkContext.union([evidence, *state.blocks()]) if state else evidence, options
            )
            run.keep(fusion.bundles)
            run.keep(fusion.sources)
        with run.step("write", "Writing the tables"):
            by_item = [("item", "ascending")]
            for name, schema, order in (
                ("fused", FUSED, [*by_item, ("focal", "ascending")]),
                ("decisions", DECISIONS, by_item),
                ("sources", SOURCES, MOST_DISAGREEING),
            ):
                run.write_spread(name, schema, fusion.table(name), fusion.counts[name], order)
            _report(run, fusion, settings.rule)
            if state:
                state.check_whole(fusion)
                state.save(fusion, settings.rule, options.frame is not None)
