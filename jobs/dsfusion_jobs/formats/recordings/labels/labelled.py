"""Labels as one file gives them."""

from dataclasses import dataclass, field

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.labels.stages import USUAL_EPOCH_S
from dsfusion_jobs.formats.recordings.recording import Interval, Recording

EPOCHS_TO_SPARE = 2  # stages and their recording may differ in length by this many; chosen by hand
_OTHER_EPOCHS_S = (1, 2, 4, 5, 10, 15, 20)  # shorter ones that scorers use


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
    is_counted, is_placed_by_clock : bool
        Whether they were placed by counting epochs, or by their own times of day.
    """

    intervals: list[Interval]
    layout: str
    notes: list[str] = field(default_factory=list)
    are_stages: bool = False
    in_stage_column: bool = False
    is_counted: bool = False
    is_placed_by_clock: bool = False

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


def check_epoch_length(n_epochs: int, recording: Recording) -> None:
    """Refuse epochs of no stated length that outlast the recording at 30 s, and just fill it at another length."""
    if (n_epochs - EPOCHS_TO_SPARE) * USUAL_EPOCH_S <= recording.duration_s:
        return
    for epoch_s in _OTHER_EPOCHS_S:
        if abs(n_epochs * epoch_s - recording.duration_s) <= epoch_s:
            raise InputError(
                f"its {n_epochs:,} stages outlast it at {USUAL_EPOCH_S:g} s each, and just fill it at {epoch_s} s. "
                "Give their length with --stage-seconds."
            )


def one_each_epoch(labels: list[str], epoch_s: float) -> list[Interval]:
    """The labels laid end to end, from 0."""
    return [(k * epoch_s, (k + 1) * epoch_s, label) for k, label in enumerate(labels)]
