"""Fuse a table of evidence, item by item."""

from functools import partial

from dsfusion_core.belief.frames import Frame, split_focal
from dsfusion_jobs.combine.evidence import clean_rows
from dsfusion_jobs.combine.fusion import Fusion, fuse
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.report import MOST_DISAGREEING_FIRST, report
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED, REQUIRED_COLUMNS, SOURCES, USED_COLUMNS
from dsfusion_jobs.combine.settings import Settings
from dsfusion_jobs.combine.state import StateUpdate, updating_state
from dsfusion_jobs.inputs.tables import described, read_spread
from dsfusion_jobs.runtime.run import Run

TABLES = ("fused", "decisions", "sources")


def run(run: Run, settings: Settings) -> None:
    """Read the evidence and any saved state, fuse them, and write the tables and the new state."""
    with updating_state(run, settings.state, settings.rule, settings.evidence) as state:
        frame = _fixed_frame(settings.frame, state)
        options = FusionOptions(
            rule=settings.rule,
            decision=settings.decision,
            abstain_below=settings.abstain_below,
            frame=frame,
            stored_labels=state.stored_labels if state else (),
            saves_state=state is not None,
            input_name=described(", ".join(settings.evidence), settings.where),
        )

        with run.step("fuse", "Reading and fusing the evidence"):
            tables = read_spread(
                run, settings.evidence, REQUIRED_COLUMNS, where=settings.where, used=USED_COLUMNS
            )
            blocks = run.keep(tables.map(partial(clean_rows, frame=frame, batch=settings.batch)))
            if state:
                blocks = run.spark.sparkContext.union([blocks, *state.read_blocks()])
            fusion = fuse(blocks, options, settings.partitions)
            run.keep(fusion.partition_results)
            run.keep(fusion.sources)

        with run.step("write", "Writing the tables"):
            _write_tables(run, fusion)
            report(run, fusion, settings.rule)
            if state:
                state.check_read_whole(fusion)
                state.save(fusion, settings.rule, frame_is_fixed=frame is not None)


def _fixed_frame(given: list[str] | None, state: StateUpdate | None) -> Frame | None:
    """The frame that ``--frame`` gives, in this run or in an earlier one on the same state."""
    if given:
        return Frame.of(label for part in given for label in split_focal(part))
    if state and state.frame_is_fixed:
        return Frame.of(state.stored_labels)
    return None


def _write_tables(run: Run, fusion: Fusion) -> None:
    by_item = ("item", "ascending")
    by_focal = ("focal", "ascending")
    for name, schema, order in (
        ("fused", FUSED, [by_item, by_focal]),
        ("decisions", DECISIONS, [by_item]),
        ("sources", SOURCES, MOST_DISAGREEING_FIRST),
    ):
        run.write_spread(name, schema, fusion.table(name), fusion.counts[name], order)
