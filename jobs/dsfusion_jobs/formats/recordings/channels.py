"""Channels by name, however they are spelled, and their units."""

import re
from collections.abc import Sequence

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.recording import Channel

_SITE = re.compile(r"(fp|af|fc|ft|cp|tp|po|f|c|t|p|o|i|n|a|m)(z|10|[1-9])")
_LEAD = re.compile(r"(?:ml|d)?(?:i{1,3})|av[rlf]|(?:m?v|mcl|cm|cs|cc)[1-9]r?|v|mcl|v[xyz]")
_GENERIC = re.compile(r"\d+|(?:ch|chan|channel|lead|sig|signal|value|val|data|amplitude|voltage)[ _]?\d*")
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_EARS = ("A1", "A2", "M1", "M2")
_MICROVOLTS = {
    "nv": 1e-3,
    "uv": 1.0,
    "\u00b5v": 1.0,
    "\u03bcv": 1.0,
    "microvolt": 1.0,
    "microvolts": 1.0,
    "mv": 1e3,
    "v": 1e6,
}
_OTHERS = {"spo2": "SpO2", "sao2": "SpO2", "osat": "SpO2"}


def _site(word: str) -> str | None:
    found = _SITE.fullmatch(_RENAMED.get(word, word))
    return found and ("Fp" if found[1] == "fp" else found[1].upper()) + found[2]


def _tidy(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text).strip("_")


def identify(name: str) -> tuple[str, str]:
    """The modality (eeg, ecg, other, or unnamed) and one spelling of the channel: Fp1, T7, C4-A1, II, ECG."""
    text = name.strip().strip("'\"").lower().replace("ekg", "ecg")
    if _GENERIC.fullmatch(text):
        return "unnamed", _tidy(text)
    words = [
        word
        for word in re.split(r"[\W_]+", text)
        if word and word not in ("ref", "le", "avg", "ar", "mv", "uv")
    ]
    rest = [word for word in words if word not in ("eeg", "ecg", "lead")]
    if len(rest) == 1 and _LEAD.fullmatch(rest[0]) and "eeg" not in words:
        return "ecg", rest[0].upper().replace("AV", "aV")
    if "ecg" in text:
        return "ecg", _tidy(" ".join(rest)).upper() if rest and not rest[0].isdigit() else "ECG" + "".join(
            rest
        )
    if len(rest) == 1 and (pair := re.fullmatch(r"(.+[\dz])([am][12])", rest[0])):
        rest = list(pair.groups())
    sites = [site for word in rest if (site := _site(word))]
    if 0 < len(sites) == len(rest) <= 2:
        return "other" if all(site in _EARS for site in sites) else "eeg", "-".join(sites)
    if text.startswith("eeg"):
        return "eeg", _tidy(" ".join(rest)).upper() or "EEG"
    return "other", _OTHERS.get(text, _tidy(text) or "channel")


def standard_names(channels: Sequence[Channel]) -> list[str]:
    """A name that is repeated gets its count: ECG, ECG_2."""
    names = [identify(channel.name)[1] for channel in channels]
    return [
        f"{name}_{count + 1}" if (count := names[:k].count(name)) else name for k, name in enumerate(names)
    ]


def find_channel(channels: Sequence[Channel], wanted: str) -> int:
    """By its exact name, by any spelling, by its site whatever its reference, or by its position from 1."""
    given, names = [channel.name for channel in channels], [name.lower() for name in standard_names(channels)]
    sought = identify(wanted)[1].lower()
    if wanted in given:
        return given.index(wanted)
    for spellings in (
        names,
        [name.partition("-")[0] for name in names],
        [name.removeprefix("ml") for name in names],
    ):
        if spellings.count(sought) == 1:
            return spellings.index(sought)
    if wanted.isdigit() and 1 <= int(wanted) <= len(channels):
        return int(wanted) - 1
    raise InputError(
        f"it has no channel {wanted!r}; its channels are {listing(given, 40)}. Choose from those."
    )


def of_modality(channels: Sequence[Channel], *modalities: str) -> list[int]:
    return [k for k, channel in enumerate(channels) if identify(channel.name)[0] in modalities]


def ecg_leads(channels: Sequence[Channel], wanted: Sequence[str] | None) -> list[int]:
    if wanted:
        return list(dict.fromkeys(find_channel(channels, name) for name in wanted))
    if found := of_modality(channels, "ecg") or of_modality(channels, "unnamed"):
        return found
    names = listing((channel.name for channel in channels), 40)
    raise InputError(
        f"it has no channel that is named as ECG; its channels are {names}. Name the leads with --leads."
    )


def microvolts(unit: str) -> float | None:
    """How many microvolts the unit is, if it is a voltage."""
    return _MICROVOLTS.get(unit.strip().lower().replace("\u00e2", ""))
