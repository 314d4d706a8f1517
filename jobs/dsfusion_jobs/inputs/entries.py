"""A run's recordings: the settings that name them, and their listing."""

from typing import Annotated

from pydantic import Field

from dsfusion_jobs.formats.recordings.entries import Entry, find_recordings
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings


class RecordingSettings(JobSettings):
    """How to read recordings, for every job that does."""

    rate: float | None = Field(
        None, gt=0, description="Sampling rate in Hz, for files that do not state one."
    )
    channel_names: CommaList[str] | None = Field(
        None, description="Names, for files that do not name their channels."
    )
    header: bool | None = Field(
        None, description="Whether text files have a header row. [default: if it is not numbers]"
    )
    leads: CommaList[str] | None = Field(
        None, description="ECG leads, by name or position from 1. [default: all named as ECG]"
    )
    where: str | None = Field(
        None, min_length=1, description="Use only the manifest's rows that meet this SQL condition."
    )
    strict: bool = Field(False, description="Stop at an unreadable recording, instead of skipping it.")

    def hints(self) -> Hints:
        """The plain values that the readers need."""
        return Hints(self.rate, tuple(self.channel_names or ()), epochs=False, header=self.header)


class RecordsSettings(RecordingSettings):
    """For the jobs that take ``--records``."""

    records: Annotated[str, INPUT] = Field(description="A recording, a folder of them, or a manifest.")


def list_entries(
    run: Run,
    path: str,
    hints: Hints,
    annotations: str | None = None,
    shared_annotations: str | None = None,
    where: str | None = None,
    find_labels: bool = False,
) -> list[Entry]:
    """List recordings, and record their files in the run.

    ``annotations`` is the ending of a label file that counts where it lies beside a recording.
    ``shared_annotations`` is the path of one for all the recordings that have no other.
    With ``find_labels``, a recording that still has none gets its hypnogram or its BIDS events.
    """
    found = find_recordings(run.storage, path, hints, annotations, shared_annotations, where, find_labels)
    run.fingerprint(path, found.files)
    for remark in found.remarks:
        run.warn(remark)
    for entry in found.entries:
        if entry.missing:
            run.note_missing(entry.missing)
    return found.entries
