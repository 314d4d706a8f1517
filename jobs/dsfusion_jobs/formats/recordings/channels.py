"""Channels by name, however they are spelled, and their units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.recording import Channel

# An electrode of the 10-20 or 10-10 system: its region, then its number or z.
_SITE = re.compile(r"(fp|af|fc|ft|cp|tp|po|f|c|t|p|o|i|n|a|m)(z|10|[1-9])")
# An ECG lead: limb, augmented, chest (plain or modified), or orthogonal.
_LEAD = re.compile(r"(?:ml|d)?(?:i{1,3})|av[rlf]|(?:m?v|mcl|cm|cs|cc)[1-9]r?|v|mcl|v[xyz]")
# A name that says nothing of what was measured.
_GENERIC = re.compile(r"\d+|(?:ch|chan|channel|lead|sig|signal|value|val|data|amplitude|voltage)[ _]?\d*")
# Sites of the 10-20 system that the 10-10 system renamed.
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
_OTHER_SPELLINGS = {"spo2": "SpO2", "sao2": "SpO2", "osat": "SpO2"}
# Words for a common reference or a unit, which do not tell channels apart.
_IGNORED_WORDS = ("", "ref", "le", "avg", "ar", "mv", "uv")
_MODALITY_WORDS = ("eeg", "ecg", "lead")
_CHANNELS_SHOWN = 40


class ChannelIdentity(NamedTuple):
    """The modality (eeg, ecg, other, or unnamed) and one spelling of the channel: Fp1, T7, C4-A1, II, ECG."""

    modality: str
    name: str


def _site(word: str) -> str | None:
    """The usual spelling of an electrode's site, if the word is one."""
    found = _SITE.fullmatch(_RENAMED.get(word, word))
    if found is None:
        return None
    region, number = found.groups()
    return ("Fp" if region == "fp" else region.upper()) + number


def _tidy(text: str) -> str:
    """Letters and digits, with an underscore for each run of anything else."""
    return re.sub(r"[\W_]+", "_", text).strip("_")


def identify(name: str) -> ChannelIdentity:
    """What a channel is, from its name in a file."""
    text = name.strip().strip("'\"").lower().replace("ekg", "ecg")
    if _GENERIC.fullmatch(text):
        return ChannelIdentity("unnamed", _tidy(text))
    all_words = re.split(r"[\W_]+", text)
    words = [word for word in all_words if word not in _IGNORED_WORDS + _MODALITY_WORDS]

    # ECG: a standard lead, or anything else that is called ECG.
    if len(words) == 1 and _LEAD.fullmatch(words[0]) and "eeg" not in all_words:
        return ChannelIdentity("ecg", words[0].upper().replace("AV", "aV"))
    if "ecg" in text:
        if words and not words[0].isdigit():
            return ChannelIdentity("ecg", _tidy(" ".join(words)).upper())
        return ChannelIdentity("ecg", "ECG" + "".join(words))

    # EEG: a site, or a site and its reference, which may be run together as in C3A2.
    if len(words) == 1 and (pair := re.fullmatch(r"(.+[\dz])([am][12])", words[0])):
        words = list(pair.groups())
    sites = [site for word in words if (site := _site(word))]
    if len(words) in (1, 2) and len(sites) == len(words):
        only_ears = all(site in _EARS for site in sites)
        return ChannelIdentity("other" if only_ears else "eeg", "-".join(sites))
    if text.startswith("eeg"):
        return ChannelIdentity("eeg", _tidy(" ".join(words)).upper() or "EEG")

    return ChannelIdentity("other", _OTHER_SPELLINGS.get(text, _tidy(text) or "channel"))


def standard_names(channels: Sequence[Channel]) -> list[str]:
    """The channels' usual spellings. A name that is repeated gets its count: ECG, ECG_2."""
    names = []
    seen: Counter[str] = Counter()
    for channel in channels:
        name = identify(channel.name).name
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return names


def find_channel(channels: Sequence[Channel], wanted: str) -> int:
    """By its exact name, by any spelling, by its site whatever its reference, or by its position from 1."""
    given = [channel.name for channel in channels]
    if wanted in given:
        return given.index(wanted)

    sought = identify(wanted).name.lower()
    standard = [name.lower() for name in standard_names(channels)]
    without_reference = [name.partition("-")[0] for name in standard]
    unmodified = [name.removeprefix("ml") for name in standard]  # II finds MLII
    for spellings in (standard, without_reference, unmodified):
        if spellings.count(sought) == 1:
            return spellings.index(sought)

    if wanted.isdigit() and 1 <= int(wanted) <= len(channels):
        return int(wanted) - 1
    raise InputError(
        f"it has no channel {wanted!r}; its channels are {listing(given, _CHANNELS_SHOWN)}. Choose from those."
    )


def of_modality(channels: Sequence[Channel], *modalities: str) -> list[int]:
    """The positions of the channels that are of any of these modalities."""
    return [k for k, channel in enumerate(channels) if identify(channel.name).modality in modalities]


def ecg_leads(channels: Sequence[Channel], wanted: Sequence[str] | None) -> list[int]:
    """The positions of the wanted leads; by default those named as ECG, or else those with no name."""
    if wanted:
        return list(dict.fromkeys(find_channel(channels, name) for name in wanted))
    if found := of_modality(channels, "ecg") or of_modality(channels, "unnamed"):
        return found
    names = listing((channel.name for channel in channels), _CHANNELS_SHOWN)
    raise InputError(
        f"it has no channel that is named as ECG; its channels are {names}. Name the leads with --leads."
    )


def microvolts(unit: str) -> float | None:
    """How many microvolts the unit is, if it is a voltage."""
    # The letter taken out is what precedes a micro sign in UTF-8 that was read as Latin-1.
    return _MICROVOLTS.get(unit.strip().lower().replace("\u00e2", ""))
