"""From a file's own words and numbers to our names of stages, and from marks to intervals."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.labels.codings import tell_coding
from dsfusion_jobs.formats.recordings.labels.labelled import Labels
from dsfusion_jobs.formats.recordings.labels.stages import (
    ASLEEP,
    UNKNOWN_STAGE,
    UNSCORED,
    USUAL_EPOCH_S,
    Staging,
    says_stage,
    stage_number,
    standard_stage,
)
from dsfusion_jobs.formats.recordings.recording import Interval

_DEPTHS = {1: "stage1", 2: "stage2", 3: "stage3", 4: "stage4"}
# What is scored beside stages, and so is not a stage under a name that we lack.
_OTHER_EVENT = re.compile(
    r"arous|pnea|pnoea|rera|desat|snor|light|spindle|complex|plm|^lm$|limb|leg|supine|prone|left|right|posit"
    r"|cal|imped|start|end|stop|cough|note|mark|event|boundary|brady|tachy",
    re.IGNORECASE,
)
# Chosen by hand. Some formats give a mark the length of one sample, or of a second.
_LONGEST_MARK_S = 1.0
_SHORTEST_STAGE_S = 10.0  # marks that are mostly closer than this are stimuli, whatever their names
_TOLERANCE_S = 0.01
_FEWEST_CHANGES = 3
_CROWDED_SHARE = 1 / 20  # epochs that are read as seconds fill a thirtieth


def _given_stage(label: str, codes: dict[str, str]) -> str | None:
    """What --stage-codes says of the label, in any letter case or spelling of a number."""
    number = stage_number(label)
    for code, stage in codes.items():
        if code.casefold() == label.casefold() or (number is not None and stage_number(code) == number):
            return stage
    return None


def _stages_of_numbers(
    numbers: list[int], named: set[str], found: Labels, staging: Staging
) -> dict[int, str]:
    """What bare numbers mean, where the user has not said. ``named`` has the stages that are given in words."""
    if named & set(_DEPTHS.values()) or named & {"sleep", "nrem", "light"}:
        return {}  # the stages have names, so the numbers are something else
    if "wake" in named and ("rem" in named or 4 not in numbers) and set(numbers) & set(_DEPTHS):
        return _DEPTHS  # W, 1, 2, 3, 4, R
    if "rem" in named and set(numbers) <= {0, *_DEPTHS}:
        return {0: "wake"} | _DEPTHS
    coding = None if named & {"wake", "rem"} else tell_coding(numbers, staging.for_sleep)
    if coding is None:
        raise InputError(
            f"its stages are the numbers {listing(sorted(set(numbers)))}, whose order does not settle what they "
            "mean. Pass --stage-codes aasm (4 is REM), nsrr (5 is REM), ucd (1 is REM), or as in 0=wake,1=stage1."
        )
    meanings = ",".join(f"{number}={stage}" for number, stage in coding.items())
    found.notes.append(f"its stages were read as {meanings}, from their order; --stage-codes overrules that")
    return coding


def _stages_by_label(found: Labels, staging: Staging) -> dict[str, str]:
    """Each label's stage, or ``UNKNOWN_STAGE``."""
    labels = [label for *_, label in sorted(found.intervals, key=lambda interval: interval[0])]
    stages = {}
    for label in set(labels):
        given = _given_stage(label, staging.codes)
        stages[label] = given if given and not staging.for_sleep else standard_stage(given or label)
    numbers = {label: number for label in stages if (number := stage_number(label)) is not None}
    if numbers and not any(stage_number(code) is not None for code in staging.codes):
        in_order = [numbers[label] for label in labels if label in numbers]
        coding = _stages_of_numbers(in_order, set(stages.values()), found, staging)
        stages |= {label: coding.get(number, UNKNOWN_STAGE) for label, number in numbers.items()}
    return stages


def _is_mark(interval: Interval) -> bool:
    return interval[1] - interval[0] <= _LONGEST_MARK_S


def _are_marks(intervals: list[Interval]) -> bool:
    return 2 * sum(map(_is_mark, intervals)) > len(intervals)


def _lasting(marks: list[Interval], duration_s: float, notes: list[str]) -> list[Interval]:
    """Marks as intervals: one epoch each if there is a mark for every epoch, or else each until the next."""
    marks = sorted(marks, key=lambda mark: mark[0])
    steps_s = np.diff([start_s for start_s, *_ in marks])
    repeats = np.array([first[2] == second[2] for first, second in pairwise(marks)], bool)
    longest_s = np.inf
    if repeats.any():
        epoch_s = float(np.median(steps_s[repeats]))
        if np.isclose(steps_s, epoch_s, rtol=0.05).mean() > 0.5:
            longest_s = 1.05 * epoch_s
            duration_s = marks[-1][0] + epoch_s
    if longest_s == np.inf:
        notes.append(
            "its stages are marked where they begin; each lasts until the next, and the last to the end"
        )

    intervals = []
    for mark, next_s in zip(marks, [start_s for start_s, *_ in marks[1:]] + [duration_s], strict=True):
        start_s, end_s, label = mark
        if _is_mark(mark):
            end_s = max(start_s, next_s) if next_s - start_s <= longest_s else start_s + epoch_s
        intervals.append((start_s, end_s, label))
    return intervals


def _strange_stages(marks: list[Interval], others: list[Interval], epoch_s: float) -> set[str]:
    """The labels that behave as stages under names that we lack: one word, marked only where epochs begin."""
    times_s = {start_s for start_s, *_ in marks}
    origin_s = min(times_s)
    behaves: dict[str, bool] = {}
    for other in others:
        start_s, _, label = other
        epochs = (start_s - origin_s) / epoch_s
        begins_epoch = abs(epochs - round(epochs)) * epoch_s < _TOLERANCE_S and start_s not in times_s
        behaves[label] = behaves.get(label, True) and begins_epoch and _is_mark(other)
    words = [label for label in behaves if behaves[label] and len(label.split()) == 1]
    return {word for word in words if not _OTHER_EVENT.search(word) and stage_number(word) is None}


def _split(found: Labels, stages: dict[str, str], staging: Staging) -> tuple[list[Interval], list[Interval]]:
    """The intervals that are stages, known or not, and the other events."""
    if found.are_stages or found.in_stage_column:
        return found.intervals, []
    own = {label for label, stage in stages.items() if stage != UNKNOWN_STAGE or says_stage(label)}
    if any(stage_number(label) is not None for label in own):
        own |= {label for label in stages if stage_number(label) is not None}

    scored = [one for one in found.intervals if one[2] in own and stages[one[2]] not in UNSCORED]
    if scored and _are_marks(scored):
        # Between marks, a movement or a strange word ends the stage only if it is itself scored as one.
        unsure = {label for label in stages if label not in own or stages[label] in UNSCORED}
        unsure -= {label for label in own if says_stage(label) or stages[label] == "indeterminate"}
        unsure -= {
            label for label in own if stage_number(label) is not None or label.lower() == "movement time"
        }
        others = [one for one in found.intervals if one[2] in unsure]
        own = (own - unsure) | _strange_stages(scored, others, staging.epoch_s or USUAL_EPOCH_S)
    return [one for one in found.intervals if one[2] in own], [o for o in found.intervals if o[2] not in own]


def _look_like_a_night(found: Labels) -> bool:
    """Whether labels that nobody has called stages name both wake and sleep, at the pace of a hypnogram."""
    times_s = [start_s for start_s, _, label in found.intervals if standard_stage(label) != UNKNOWN_STAGE]
    stages = {standard_stage(label) for *_, label in found.intervals}
    if "wake" not in stages or not stages & set(ASLEEP):
        return False
    return bool(np.median(np.diff(sorted(times_s))) >= _SHORTEST_STAGE_S)


def _check_pace(stages: list[Interval], duration_s: float) -> None:
    """Refuse a night that is crowded into the recording's first moments, as when epochs are read as seconds."""
    n_changes = sum(first[2] != second[2] for first, second in pairwise(stages))
    last_s = max((start_s for start_s, *_ in stages), default=0)
    if n_changes >= _FEWEST_CHANGES and last_s < min(n_changes * USUAL_EPOCH_S, duration_s * _CROWDED_SHARE):
        raise InputError(
            f"its stages change {n_changes:,} times in its first {last_s:g} s, and never after. "
            "If their times count epochs or minutes, call that column epoch or start_min."
        )


def _note_unknown(
    own: list[Interval], others: list[Interval], stages: dict[str, str], notes: list[str]
) -> None:
    if unknown := sorted({label for *_, label in own if stages[label] == UNKNOWN_STAGE} - {UNKNOWN_STAGE}):
        notes.append(
            f"{listing(unknown)} among its stages is not one that is known; --stage-codes can name it"
        )
    if ignored := Counter(label for *_, label in others if stages[label] == UNKNOWN_STAGE):
        commonest = [label for label, _ in ignored.most_common() if _OTHER_EVENT.search(label) is None]
        # Free text in a recording may be about the patient, so only what is repeated is quoted.
        quoted = [label for label in commonest if ignored[label] > 1]
        such_as = f", such as {listing(quoted, 3)}," if quoted else ""
        notes.append(f"its events that are no stages{such_as} were passed over")


def name_stages(found: Labels, duration_s: float, staging: Staging) -> None:
    """Give stages their lengths, and our names. Labels that need not be stages keep the file's own words."""
    is_renamed = found.are_stages or staging.for_sleep
    if not is_renamed and staging.codes:
        given = [
            (start, end, _given_stage(label, staging.codes) or label) for start, end, label in found.intervals
        ]
        found.intervals = given
    if not is_renamed and not _look_like_a_night(found):
        return

    if is_renamed:
        stages = _stages_by_label(found, staging)
    else:
        stages = {label: standard_stage(label) for *_, label in found.intervals}
        stages |= {label: _DEPTHS[int(label)] for label in stages if label in ("1", "2", "3", "4")}
    own, others = _split(found, stages, staging)
    if staging.epoch_s is None:
        _check_pace(own, duration_s)
    if own and _are_marks(own):
        own = _lasting(own, duration_s, found.notes)
    if not is_renamed:
        found.intervals = own + others
        return

    _note_unknown(own, others, stages, found.notes)
    artifacts = [one for one in others if stages[one[2]] != UNKNOWN_STAGE]
    found.intervals = [(start_s, end_s, stages[label]) for start_s, end_s, label in own + artifacts]
