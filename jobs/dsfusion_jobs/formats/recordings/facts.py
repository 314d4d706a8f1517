"""What the lines above a device's samples state. They may name a person, so nothing else is taken from them."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass

from dsfusion_jobs.formats.recordings.channels import identify, microvolts
from dsfusion_jobs.formats.recordings.clock import SECONDS_IN

_NUMBER = r"(\d+(?:[.,]\d+)*(?:e[+-]?\d+)?)"
_BETWEEN = r"[\s\"':=,;|]*"
_HERTZ = r"(k?hz|hertz|hercios|herz|\u0433\u0446|\u30d8\u30eb\u30c4|\u8d6b\u5179|sps|samples ?(?:/|per) ?s)"
_RATE_KEY = (
    r"(?:sampl(?:e|ing)[ _-]?(?:rate|freq\w*)|samples per second|\b(?:fs|srate|sfreq|sr)|^\W*(?:data )?rate(?=.*hz)"
    r"|abtast\w+|messrate|chantillonnage|muestreo|campionamento|amostragem|sampled at)"
)
_RATE = re.compile(rf"{_RATE_KEY}[ _(\[]*(?:in )?(k?hz)?[)\]]?{_BETWEEN}{_NUMBER} *(khz)?")
_ANY_HERTZ = re.compile(rf"{_NUMBER} *{_HERTZ}")
_OTHER_FREQUENCY = re.compile(r"filt|notch|pass|band|cut|mains|line|netz|[hl]pf?\b|stim|\d ?- ?\d+ ?hz")
_BARE_RATE = re.compile(rf"\W*rate{_BETWEEN}{_NUMBER}\W*")  # which could also be the heart's
_NAMES = re.compile(r"\W*(?:channels|columns|leads|labels|channel[ _]names)\s*[:=]\s*(.*)", re.I)
_INTERVAL = re.compile(
    rf"(?:^\W*(?:sampl\w+ )?(?:interval|period)|\bdt){_BETWEEN}{_NUMBER} *(\w+)|{_NUMBER} *(\w+)/sample"
)
_UNIT = re.compile(r"(?:[:=,;\t(\[]|\bin )[\s\"]*([^\s\":=,;()\[\]]+)[\s\",;)\]]*$")
_NOT_THE_UNIT = re.compile(
    r"name|range|gain|resolution|batt|supply|ref|sensitivity|patient|subject|sex|initial", re.I
)
# The key, and then the value, which may repeat it: Ableitung,Ableitung I.
_LEAD = re.compile(r"\W*(?:(?:lead|channel)\W+|(\w+)\W+(?=\1 ))(?:\w+ )?(\w+)\W*", re.I)
_LEAST_UNNAMED_RATE_HZ = 90  # a frequency under a key that is not known may be a filter's below this


@dataclass(frozen=True)
class Facts:
    """What a file states of all its channels.

    ``likely_hz`` is the only frequency that it names, under a key that is not known. ``lead`` is the name of its
    one ECG lead. ``kind`` is eeg or ecg if it mentions just one of them. ``names`` has one for each column.
    """

    rate_hz: float | None = None
    likely_hz: float | None = None
    unit: str = ""
    lead: str = ""
    kind: str = ""
    names: tuple[str, ...] = ()


def _number(text: str) -> float:
    """1,000 and 2.000 are whole rates in thousands, while 512,250 has a decimal comma."""
    if re.fullmatch(r"[1-9],\d{3}(\.\d+)?|[1-9]\d,000", text):
        return float(text.replace(",", ""))
    return float(re.split(r"(?<=\.\d),|,(?=\d+,)", text)[0].replace(",", "."))


def _rate_in(line: str) -> float | None:
    """The rate that a line in lower case states."""
    with suppress(ValueError, ZeroDivisionError):
        if found := _RATE.search(line):
            return _number(found[2]) * (1000 if "khz" in found.group(1, 3) else 1)
        if found := _INTERVAL.search(line):
            number, unit = filter(None, found.groups())
            return 1 / (_number(number) * SECONDS_IN[unit]) if unit in SECONDS_IN else None
    return None


def _frequency_in(line: str) -> float | None:
    found = _ANY_HERTZ.search(line) or _BARE_RATE.fullmatch(line)
    if found is None or _OTHER_FREQUENCY.search(line):
        return None
    with suppress(ValueError):
        hertz = _number(found[1]) * (1000 if "khz" in found.groups() else 1)
        return hertz if hertz >= _LEAST_UNNAMED_RATE_HZ else None
    return None


def _unit_in(line: str) -> str:
    found = _UNIT.search(line)
    if found is None or _NOT_THE_UNIT.search(line) or microvolts(found[1]) is None:
        return ""
    return found[1]


def _lead_in(line: str) -> str:
    found = _LEAD.fullmatch(line)
    return found[2] if found and identify(found[2]).modality == "ecg" else ""


def _opensignals_names(lines: list[str]) -> tuple[str, ...]:
    """The columns of PLUX's OpenSignals, from its line of JSON. An analogue input takes its sensor's name."""
    for line in lines:
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            (device,) = json.loads(line.lstrip("# ")).values()
            sensors = dict(zip(device["label"], device["sensor"], strict=True))
            return tuple(
                sensors.get(name, name if name == "nSeq" else f"digital {name}") for name in device["column"]
            )
    return ()


def _listed_names(lines: list[str]) -> tuple[str, ...]:
    """From a line such as ``Channels: Fz, Cz``. One that only counts them names none."""
    for found in filter(None, map(_NAMES.fullmatch, lines)):
        if not found[1].strip().isdigit():
            return tuple(
                re.split(r"\s*[,;\t]\s*" if re.search(r"[,;\t]", found[1]) else " +", found[1].strip())
            )
    return ()


def facts_in(lines: list[str]) -> Facts:
    """Whatever the lines state once, or always alike."""
    lower = [line.lower() for line in lines]
    rates_hz = set(filter(None, map(_rate_in, lower)))
    frequencies_hz = set(filter(None, map(_frequency_in, lower)))
    units = set(filter(None, map(_unit_in, lines)))
    leads = set(filter(None, map(_lead_in, lines)))
    kinds = set(re.findall(r"\be[ce]g\b", " ".join(lower).replace("ekg", "ecg")))
    return Facts(
        rate_hz=rates_hz.pop() if len(rates_hz) == 1 else None,
        likely_hz=frequencies_hz.pop() if len(frequencies_hz) == 1 else None,
        unit=units.pop() if len(units) == 1 else "",
        lead=leads.pop() if len(leads) == 1 else "",
        kind=kinds.pop() if len(kinds) == 1 else "",
        names=_opensignals_names(lines) or _listed_names(lines),
    )
