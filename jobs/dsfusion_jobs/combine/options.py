"""What to fuse by, and how to decide: the part of the settings that the executors need."""

from dataclasses import dataclass

from dsfusion_core.belief import RULES
from dsfusion_core.belief.decisions import CRITERIA
from dsfusion_core.belief.frames import Frame, check_frame_size
from dsfusion_core.foundation.errors import InputError, check_between, check_choice
from dsfusion_jobs.combine.encoding import frame_can_grow


@dataclass(frozen=True)
class FusionOptions:
    """The choices of one fusion. ``rule``, ``decision`` and ``abstain_below`` are the flags of those names.

    Attributes
    ----------
    frame : Frame or None
        The frame, if the user fixed it.
    stored_labels : tuple of str
        The frame of the saved state that is being added to.
    saves_state : bool
        Whether the results include the tables of a new state.
    input_name : str
        What error messages call the evidence.
    """

    rule: str
    decision: str
    abstain_below: float
    frame: Frame | None
    stored_labels: tuple[str, ...] = ()
    saves_state: bool = False
    input_name: str = "evidence"

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, list(RULES))
        check_choice("decision", self.decision, CRITERIA)
        check_between("abstain_below", self.abstain_below, 0, 1)

    def frame_for(self, seen: frozenset[str]) -> Frame:
        """The sorted frame: the one fixed, or else the labels that are stored or seen in the evidence."""
        stored = set(self.stored_labels)
        labels = stored | seen if self.frame is None else set(self.frame.labels)
        check_frame_size(len(labels))
        if not labels:
            raise InputError(f"{self.input_name} names no label, only *. Give the labels with --frame.")
        lost = stored - labels
        if lost:
            raise InputError(f"--frame lacks {min(lost)!r}, which is in the state's frame. Add it.")
        new = labels - stored
        if stored and new and not frame_can_grow(self.rule):
            raise InputError(
                f"The label {min(new)!r} is new, and the frame of a {self.rule} state cannot grow. "
                "Build the state again, with every label in --frame."
            )
        return Frame.of(sorted(labels))
