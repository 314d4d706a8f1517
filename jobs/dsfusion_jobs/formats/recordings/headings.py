"""What the heading of a column says: its name, its unit, and whether it keeps time."""

import re

from dsfusion_jobs.formats.recordings.channels import is_known_name, microvolts
from dsfusion_jobs.formats.recordings.clock import SECONDS_IN

_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_AS_SUFFIX = re.compile(r"(.+?)(?:\s+in\s+|\s*[_/ ]\s*)([^\s_/]+)")
_OTHER_UNIT = re.compile(
    r"%|#|-|n/?a|m?g|bpm|k?hz|k?ohms?|mmhg|cmh2o|\W?[cf]|deg\w*(/s)?|m/s\S*|a\.?u\.?|counts?|adu|lsb|no_units?"
    r"|(micro|u)?siemens|(hh?:)?mm?:ss?\S*|y{2,4}\W.*"
)
_TIME_WORD = re.compile(
    r"t|ts|times?|(date|unix|local|sys|system)?time(stamps?)?|datetime|elapsed|clock|unix|utc|millis|micros"
    r"|seconds?|secs?|m?s|msec|minutes|milliseconds?|zeit(stempel)?|temps|tiempo|tempo|tijd"
)
_COUNTER_NAME = re.compile(
    r"(sample|row|frame)s?( (index|idx|number|num|no|nr|id|count|counter))?|index|idx|n|no|nr|unnamed|index level|"
)
_BEAT_HEADING = re.compile(r"symbol|rri|nni?|r-r|r[ _]?peaks?|beats?")


def is_unit(text: str) -> bool:
    """Whether a cell is plainly a unit, or the pattern of a time."""
    bare = text.strip(" '()[]").lower()
    return microvolts(bare) is not None or bare in SECONDS_IN or _OTHER_UNIT.fullmatch(bare) is not None


def name_and_unit(heading: str) -> tuple[str, str]:
    """As in ``II (mV)``, ``ecg [uV]``, ``Fz_uV`` and ``time/ms``. The unit is empty if there is none."""
    heading = heading.strip("' ")
    if found := _IN_BRACKETS.fullmatch(heading):
        name, unit = found.groups()
        # A site in brackets, as in EEG (C3), belongs to the name.
        if name and (is_unit(unit) or (len(unit) <= 2 and not is_known_name(unit))):
            return name, unit
    elif found := _AS_SUFFIX.fullmatch(heading):
        name, unit = found.groups()
        is_lead_v = unit.lower() == "v" and re.fullmatch("lead|e[ck]g", name, re.I)
        if (microvolts(unit) is not None and not is_lead_v) or unit.lower() in SECONDS_IN:
            return name, unit
    return heading, ""


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)  # TimeStamp, sampleIndex
    return re.findall(r"[^\W\d_]+", spaced.lower())


def is_time_name(name: str) -> bool:
    """Whether a name without its unit is that of a column of times. T3 is an electrode."""
    words = _words(name)
    if len(words) == 1 and len(words[0]) <= 2:
        return _TIME_WORD.fullmatch(name.strip().lower()) is not None
    return any(len(word) > 2 and _TIME_WORD.fullmatch(word) for word in words)


def is_counter_name(name: str) -> bool:
    """Whether it is the name of a column that numbers the rows. pandas leaves that one empty."""
    is_numbered = re.search(r"[1-9]", name) or name.isdigit()
    return not is_numbered and _COUNTER_NAME.fullmatch(" ".join(_words(name))) is not None


def is_known_heading(heading: str) -> bool:
    """Whether a cell is plainly the heading of a column of a recording."""
    name, unit = name_and_unit(heading)
    if not any(map(str.isalpha, name)):
        return False
    is_of_beats = _BEAT_HEADING.fullmatch(name.lower()) is not None
    return bool(unit) or is_time_name(name) or is_counter_name(name) or is_known_name(name) or is_of_beats
