"""Stages in the XML of Compumedics Profusion, and in that of the National Sleep Research Resource (NSRR)."""

from xml.etree import ElementTree

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.labels.clocks import CLOCK, clock_times, seconds_of
from dsfusion_jobs.formats.recordings.labels.codings import NAMED_CODINGS
from dsfusion_jobs.formats.recordings.labels.labelled import Labels, one_each_epoch
from dsfusion_jobs.formats.recordings.labels.stages import USUAL_EPOCH_S, Staging, stage_number
from dsfusion_jobs.formats.recordings.recording import Recording

XML_ROOTS = (b"CMPStudyConfig", b"PSGAnnotation")


def _stage(text: str) -> str:
    """Both formats number stages as Rechtschaffen and Kales do."""
    number = stage_number(text)
    return text if number is None else NAMED_CODINGS["nsrr"].get(number, f"code {number}")


def _from_events(root: ElementTree.Element, recording: Recording) -> Labels:
    """The NSRR's scored events that are stages."""
    found = Labels([], "NSRR XML", are_stages=True)
    own_start = None
    for event in root.iter("ScoredEvent"):
        concept = event.findtext("EventConcept", "").strip()
        if event.findtext("EventType", "").strip().lower().startswith("stages"):
            start_s = float(event.findtext("Start", ""))
            end_s = start_s + float(event.findtext("Duration", ""))
            found.intervals.append((start_s, end_s, concept))
        elif concept == "Recording Start Time" and (words := event.findtext("ClockTime", "").split()):
            own_start = CLOCK.fullmatch(words[-1])  # the date before it is a placeholder
    if own_start and seconds_of(own_start) and recording.start and any(recording.start.timetuple()[3:6]):
        found.shift(round(clock_times([own_start], found.end_s, recording, "clock")[0]))
    return found


def from_xml(path: str, content: bytes, recording: Recording, staging: Staging) -> Labels:
    """The stages, without the other events that were scored."""
    if b"<!ENTITY" in content.replace(b"\0", b""):  # entities can unpack to any size
        raise InputError(f"{path} defines XML entities, which no scoring program writes. Export it again.")
    try:
        root = ElementTree.fromstring(content.lstrip())
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]  # without its namespace
        if stages := [_stage((element.text or "").strip()) for element in root.iter("SleepStage")]:
            epoch_s = float(root.findtext(".//EpochLength") or staging.epoch_s or USUAL_EPOCH_S)
            return Labels(one_each_epoch(stages, epoch_s), "Profusion XML", are_stages=True, is_counted=True)
        found = _from_events(root, recording)
    except (ElementTree.ParseError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is damaged or cut short ({error}). Export it again.") from None
    if not found.intervals:
        raise InputError(
            f"{path} holds no stages in Profusion's XML or the NSRR's. Export them as a table or as EDF+."
        )
    return found
