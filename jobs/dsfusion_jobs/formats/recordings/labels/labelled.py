"""Labels as one file gives them."""

from dataclasses import dataclass, field

from dsfusion_jobs.formats.recordings.recording import Interval


@dataclass(eq=False)
class Labels:
    """Labelled intervals, in seconds from the recording's first sample.

    Attributes
    ----------
    intervals : list of (float, float, str)
        A mark has no length.
    layout : str
        The kind of file, in words.
    notes : list of str
        Remarks for the user on what was dropped or assumed.
    are_stages : bool
        Whether the layout holds nothing but sleep stages, so that any other label is an unknown stage.
    in_stage_column : bool
        Whether they are from a column called stage, which may also be the stage of an experiment.
    """

    intervals: list[Interval]
    layout: str
    notes: list[str] = field(default_factory=list)
    are_stages: bool = False
    in_stage_column: bool = False

    def shift(self, offset_s: float) -> None:
        """Move labels that count from a start of their own, which is that long after the recording's."""
        if offset_s:
            self.intervals = [
                (start + offset_s, end + offset_s, label) for start, end, label in self.intervals
            ]
            side = "after" if offset_s > 0 else "before"
            self.notes.append(f"its labels start {abs(offset_s):g} s {side} it, and were aligned by that")

    @property
    def end_s(self) -> float:
        """When the last interval ends."""
        return max((end_s for _, end_s, _ in self.intervals), default=0.0)


def one_each_epoch(labels: list[str], epoch_s: float) -> list[Interval]:
    """The labels laid end to end, from 0."""
    return [(k * epoch_s, (k + 1) * epoch_s, label) for k, label in enumerate(labels)]
