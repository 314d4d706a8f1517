"""Fuse what several sources say of each item (votes, probabilities or masses) into one decision."""

from collections.abc import Sequence
from functools import partial

from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.belief.frames import Frame, split_focal
from dsfusion_jobs.combine.evidence import Block, clean_rows
from dsfusion_jobs.combine.fusion import Fusion, fuse
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.report import MOST_DISAGREEING_FIRST, report
from dsfusion_jobs.combine.schemas import (
    DECISIONS,
    FUSED,
    REQUIRED_COLUMNS,
    SOURCES,
    USED_COLUMNS,
    VOTED_DECISIONS,
    VOTED_SOURCES,
)
from dsfusion_jobs.combine.settings import Settings
from dsfusion_jobs.combine.state import StateUpdate, updating_state
from dsfusion_jobs.combine.votes.fusion import VotedFusion, VotingOptions, fuse_votes
from dsfusion_jobs.combine.votes.reading import read_vote_rows
from dsfusion_jobs.combine.votes.rows import VoteRows
from dsfusion_jobs.formats.tables.account import account_of_uses
from dsfusion_jobs.inputs.tables import accounted, described, partition_values, read_spread
from dsfusion_jobs.runtime.run import Run

TABLES = ("fused", "decisions", "sources", "confusions", "review")


def run(run: Run, settings: Settings) -> None:
    """Read the inputs and any saved state, fuse them, and write the tables and the new state."""
    inputs = [path for _, path in settings.input_paths()]
    with updating_state(run, settings.state, settings.rule, inputs) as state:
        frame = _fixed_frame(settings.frame, state)
        options = FusionOptions(
            rule=settings.rule,
            decision=settings.decision,
            abstain_below=settings.abstain_below,
            frame=frame,
            stored_labels=state.stored_labels if state else (),
            saves_state=state is not None,
            input_name=described(", ".join(settings.sources_of_input or inputs), settings.where),
        )

        with run.step("fuse", "Reading and fusing"):
            evidence, votes = _read(run, settings, frame, state)
            if votes is None:
                voted = None
                fusion = fuse(evidence, options, settings.partitions)
            else:
                voting = VotingOptions(tuple(settings.abstain), settings.coverage, settings.seed)
                voted = fuse_votes(votes, evidence, options, voting, settings.partitions)
                fusion = voted.fusion
            run.keep(fusion.partition_results)
            run.keep(fusion.sources)

        with run.step("write", "Writing the tables"):
            _write_tables(run, fusion, voted)
            report(run, fusion, settings.rule, voted)
            if state:
                state.check_read_whole(fusion)
                state.save(fusion, settings.rule, frame_is_fixed=frame is not None)


def _read(
    run: Run, settings: Settings, frame: Frame | None, state: StateUpdate | None
) -> "tuple[RDD[Block], RDD[VoteRows] | None]":
    """The evidence, and the votes if there are any, each with the state's."""
    context = run.spark.sparkContext
    stored = state.stored_labels if state else ()
    evidence = [
        run.keep(_read_evidence(run, settings, frame, stored)) if settings.evidence else context.emptyRDD()
    ]
    given = (settings.votes or (), settings.probabilities or (), settings.truth or ())
    votes = [run.keep(rows) for rows in read_vote_rows(run, *given, settings.columns(), settings.where)]
    if state:
        evidence += state.read_blocks()
        votes += state.read_votes()
    if settings.coverage is not None and not votes:
        raise InputError("--coverage needs --votes, --probabilities or --truth, in this run or in the state.")
    return context.union(evidence), context.union(votes) if votes else None


def _read_evidence(run: Run, settings: Settings, frame: Frame | None, stored: Sequence[str]) -> "RDD[Block]":
    if settings.batch and settings.state:
        _check_one_batch(run, settings)
    batch_columns = [settings.batch_column] if settings.batch_column else []
    tables = read_spread(
        run,
        settings.evidence or (),
        [*REQUIRED_COLUMNS, *batch_columns],
        where=settings.where,
        used=[*USED_COLUMNS, *batch_columns],
    )
    uses = {name: name for name in USED_COLUMNS} | dict.fromkeys(batch_columns, "batch")
    return accounted(run, tables, partial(account_of_uses, uses=uses)).map(
        partial(
            clean_rows, frame=frame, batch=settings.batch, batch_column=settings.batch_column, stored=stored
        )
    )


def _check_one_batch(run: Run, settings: Settings) -> None:
    """Refuse to count several partitions under the name of one: the state would take the others as new."""
    for column, values in partition_values(run.storage, settings.evidence or (), settings.where).items():
        others = values - {settings.batch}
        if settings.batch in values and others:
            raise InputError(
                f"--batch {settings.batch} would also count the partition {column}={min(others)} as new. "
                f"Pass --batch-column {column} instead."
            )


def _fixed_frame(given: list[str] | None, state: StateUpdate | None) -> Frame | None:
    """The frame that ``--frame`` gives, in this run or in an earlier one on the same state."""
    if given:
        return Frame.of(label for part in given for label in split_focal(part))
    if state and state.frame_is_fixed:
        return Frame.of(state.stored_labels)
    return None


def _write_tables(run: Run, fusion: Fusion, voted: VotedFusion | None) -> None:
    by_item = ("item", "ascending")
    by_focal = ("focal", "ascending")
    for name, schema, order in (
        ("fused", FUSED, [by_item, by_focal]),
        ("decisions", VOTED_DECISIONS if voted else DECISIONS, [by_item]),
        ("sources", VOTED_SOURCES if voted else SOURCES, MOST_DISAGREEING_FIRST),
    ):
        run.write_spread(name, schema, fusion.table(name), fusion.counts[name], order)
    if voted:
        run.write_table("confusions", voted.confusions)
        run.write_table("review", voted.review)
