"""The labelled intervals of a recording, as the extraction needs them."""

from dataclasses import replace

from dsfusion_core import InputError
from dsfusion_jobs.features.options import Labelling
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.labels.reading import check_reach, read_labels
from dsfusion_jobs.formats.recordings.recording import Interval, Recording


def read_intervals(entry: Entry, recording: Recording, labelling: Labelling) -> list[Interval] | None:
    """From the entry's annotations file, else from the recording's own; None if the entry's label should stand.

    Remarks for the user are added to the recording's notes.
    """
    # Derived labels need the events, whatever label the manifest gives.
    found = read_labels(
        replace(entry, label=None) if labelling.is_derived else entry, recording, labelling.staging
    )
    if found is None:
        if labelling.is_derived:
            raise InputError(
                "--labels engagement needs its events. Give a table in --annotations or in the manifest."
            )
        return None
    if entry.annotations and not entry.labels_are_optional and not labelling.is_derived:
        check_reach(found, entry.annotations, recording)
    recording.notes += [note for note in found.notes if note not in recording.notes]
    return found.intervals
