"""What the lines above a file's labels state: when they start, and how long an epoch is."""

import re
from dataclasses import replace

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.labels.clocks import CLOCK, clock_times, seconds_of
from dsfusion_jobs.formats.recordings.labels.labelled import Labels
from dsfusion_jobs.formats.recordings.labels.stages import Staging
from dsfusion_jobs.formats.recordings.recording import Recording

_STATES_START = re.compile(r"start|begin|first epoch|orig_time|lights[ _-]?o(ff|ut)", re.IGNORECASE)
_STATES_EPOCH = re.compile(
    r"(?:epoch|\brate)[a-z _()\[\]]*[:=,;\t]?\s*(\d+(?:\.\d+)?)\s*(?:s|sec|seconds)?[,;\s]*$", re.IGNORECASE
)
_COUNTS_EPOCHS = re.compile(r"epochs|number|count|first|last|start|end|sampl", re.IGNORECASE)


def with_stated_epoch(staging: Staging, heading: list[str]) -> Staging:
    """What the file states wins."""
    for line in heading:
        if (epoch := _STATES_EPOCH.search(line)) and not _COUNTS_EPOCHS.search(line):
            return replace(staging, epoch_s=float(epoch[1]) or staging.epoch_s)
    return staging


def align_by_heading(found: Labels, heading: list[str], recording: Recording) -> None:
    """Labels in seconds or epochs count from the start that their heading states."""
    stating = [line for line in heading if _STATES_START.search(line)]
    starts = [clocks[-1] for line in stating if (clocks := list(CLOCK.finditer(line)))]
    if found.is_placed_by_clock or not starts:
        return
    if len({seconds_of(clock) for clock in starts}) > 1:
        raise InputError(
            "its labels state several starts in their heading. Keep the one that they count from."
        )
    if recording.start is None:
        found.notes.append("its labels state a start and it does not, so they are taken to start together")
    else:
        found.shift(float(clock_times(starts[:1], found.end_s, recording, "clock")[0]))
