"""Channels by name, however they are spelled, and their units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.beats import NO_WAVEFORM
from dsfusion_jobs.formats.recordings.recording import Channel

# An electrode of the 10-20 or 10-10 system: its region, then its number or z.
_SITE = re.compile(r"(fp|af|fc|ft|cp|tp|po|f|c|t|p|o|i|n|a|m)(z|10|[1-9])")
# One that only the 10-5 system has: between two regions, or halfway between two numbers.
_FINE_SITE = re.compile(r"(afp|aff|ffc|fft|fcc|ftt|ccp|ttp|cpp|tpp|ppo|poo|oi)(z|(?:10|[1-9])h?)")
# An electrode of a cap that is numbered, as EGI's E1 to E256 and BioSemi's A1 to H32. V is left to the ECG.
_NUMBERED = re.compile(r"(?:eeg[ _-]?)?([a-uw-z])(\d{1,3})(?:-ref)?")
_LEAST_IN_SERIES = 12  # more than the ten numbers that a region of the 10-10 system has
# An ECG lead: limb, augmented, chest (plain or modified), or orthogonal.
_LEAD = re.compile(r"(?:ml|d)?(?:i{1,3})|av[rlf]|(?:m?v|mcl|cm|cs|cc)[1-9]r?|v|mcl|v[xyz]")
_OTHER_WORDS_FOR_ECG = re.compile(r"ekg|ele[ck]tro[ck]ardiogra[mp]\w*?(?=[\W\d_]|$)")
_OTHER_WORDS_FOR_EEG = re.compile(r"ele[ck]troen[cz]ephalogra[mp]\w*?(?=[\W\d_]|$)")
# A name that says nothing of what was measured.
_GENERIC = re.compile(
    r"\d+|(?:exg[ _](?=ch))?(?:ch|chan|channel|lead|sig|signal|value|val|data|amplitude|voltage|raw|adc)[ _]?\d*"
)
# Channels that tell of the recorder and not of the body, by a word of their name, with the reason to give.
_HOUSEKEEPING = (
    (re.compile(r"imp|imp[eé]?.?dan\w*|impedenza|k?ohms?"), "it is an impedance"),
    (re.compile(r"trig|trg|triggers?|sti|stim|status|markers?|events?|sync|ttl|digital"), "it is a trigger"),
    (re.compile(r"v?batt?|batter(?:y|ie|ia)|akku"), "it is a battery's level"),
    (re.compile(r"counter|cnt|n?seq|sequence|packet|package"), "it is a counter"),
    (
        re.compile(r"quality|cq|hsi|sqi|rssi|loff|leads?off|off|interpolated"),
        "it tells of the signal's quality",
    ),
)
_BREATHING = re.compile(r"resp|thor|abd")  # which may be measured as an impedance
_BREATHING_WAVE = re.compile(r"resp|rsp|breath|thor|abd|chest|rib|(air)?flow|nasal|oronasal|therm|cannula")
_SATURATION = re.compile(r"s[pa]o2|osat|o2[ _]?sat")
# A word that names something other than the potential of the brain or of the heart.
_OTHER_SIGNAL = re.compile(
    r"[hvlr]?eog\w*|[hv]eo[lrud]?|emg\w*|loc|roc|chin|resp\w*|gsr|eda|ppg|pleth|temp\w*|acc\w*|gyro\w*|aux|exg"
    r"|misc|erg|photo\w*|audio|spo|sao|hr|bpm|rate|rr|ibi|pulse"
)
# What is worked out from an ECG, and so may have ECG in its name.
_FROM_ECG = re.compile(r"hr|hrv|bpm|rate|rr|rri|ibi|peaks?")
# The types of BIDS and MNE-Python, in lower case. Any that is not here is "other".
_KINDS = {
    "eeg": "eeg",
    "seeg": "eeg",
    "ecog": "eeg",
    "dbs": "eeg",
    "ecg": "ecg",
    "ekg": "ecg",
    "n/a": "",
    "": "",
}
_TRIGGER_TYPES = ("trig", "stim", "sysclock")
# Sites of the 10-20 system that the 10-10 system renamed.
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_EARS = ("A1", "A2", "M1", "M2")
_VOLTAGE = re.compile(r"(.*?)[ -]?v(?:olts?)?")
# By prefix. A micro sign that was lost, or decoded wrongly, leaves one of the last six.
_MICROVOLTS = {
    "": 1e6,
    **dict.fromkeys(["m", "milli"], 1e3),
    **dict.fromkeys(["n", "nano"], 1e-3),
    **dict.fromkeys(["u", "\u00b5", "\u03bc", "mu", "mc", "micro", "mikro"], 1.0),
    **dict.fromkeys([".", "?", "??", "\ufffd", "\u00e2\u00b5", "\u00ee\u00bc"], 1.0),
}
_OTHER_SPELLINGS = {"spo2": "SpO2", "sao2": "SpO2", "osat": "SpO2"}
# Words for a common reference or a unit, which do not tell channels apart.
_IGNORED_WORDS = ("", "ref", "le", "avg", "ar", "mv", "uv", "raw")
_MODALITY_WORDS = ("eeg", "ecg", "lead")
_CHANNELS_SHOWN = 40
_NAMES_REMEMBERED = 1024  # the recordings of a study share their channels' names


class ChannelIdentity(NamedTuple):
    """The modality (eeg, ecg, other, or unnamed) and one spelling of the channel: Fp1, T7, C4-A1, II, ECG."""

    modality: str
    name: str


def _site(word: str) -> str | None:
    """The usual spelling of an electrode's site, if the word is one."""
    found = _SITE.fullmatch(_RENAMED.get(word, word)) or _FINE_SITE.fullmatch(word)
    if found is None:
        return None
    region, number = found.groups()
    return region.upper().replace("FP", "Fp") + number


def _tidy(text: str) -> str:
    """Letters and digits, with an underscore for each run of anything else."""
    return re.sub(r"[\W_]+", "_", text).strip("_")


def identify(name: str) -> ChannelIdentity:
    """What a channel is, from its name in a file."""
    text = _OTHER_WORDS_FOR_ECG.sub("ecg", name.strip().strip("'\"").lower())
    text = _OTHER_WORDS_FOR_EEG.sub("eeg", text)
    if _GENERIC.fullmatch(text):
        return ChannelIdentity("unnamed", _tidy(text))
    all_words = re.split(r"[\W_]+", text)
    words = [word for word in all_words if word not in _IGNORED_WORDS + _MODALITY_WORDS]

    # ECG: a standard lead, or anything else that is called ECG.
    if len(words) == 1 and _LEAD.fullmatch(words[0]) and "eeg" not in all_words:
        return ChannelIdentity("ecg", words[0].upper().replace("AV", "aV"))
    if "ecg" in text and not any(map(_FROM_ECG.fullmatch, words)):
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


def _words(name: str) -> list[str]:
    """The runs of letters, in lower case."""
    return re.findall(r"[^\W\d_]+", name.lower())


def _cap_electrodes(channels: Sequence[Channel]) -> dict[int, str]:
    """By position, the names of the electrodes of a numbered cap. There A1 is no ear, and C3 no 10-20 site."""
    series: dict[str, dict[int, str]] = {}
    for position, channel in enumerate(channels):
        if found := _NUMBERED.fullmatch(channel.name.strip().lower()):
            series.setdefault(found[1], {})[position] = found[1].upper() + found[2]
    electrodes: dict[int, str] = {}
    for names in series.values():
        if len(set(names.values())) >= _LEAST_IN_SERIES:
            electrodes |= names
    return electrodes


def _as_stated(channel: Channel, by_name: ChannelIdentity) -> ChannelIdentity:
    """The stated kind wins over the name. But many programs call every channel EEG, so a plain name wins there."""
    if channel.kind in ("", "beats", by_name.modality):
        return by_name
    if channel.kind == "eeg":
        words = _words(channel.name)
        if by_name.modality == "ecg" or any(map(_OTHER_SIGNAL.fullmatch, words)):
            return by_name
    keeps_case = by_name.modality == "other" and channel.kind != "other"
    return ChannelIdentity(channel.kind, (keeps_case and _tidy(channel.name)) or by_name.name)


def identities(channels: Sequence[Channel]) -> list[ChannelIdentity]:
    """What each channel is, from its name, its neighbours' names and its stated kind."""
    cap = _cap_electrodes(channels)
    found = []
    for position, channel in enumerate(channels):
        by_name = ChannelIdentity("eeg", cap[position]) if position in cap else identify(channel.name)
        found.append(_as_stated(channel, by_name))
    return found


def with_type(channel: Channel, stated_type: str) -> Channel:
    """The channel with the type that BIDS or MNE-Python gives it, such as EEG, HEOG or stim."""
    stated_type = stated_type.strip().lower()
    left_out = "it is a trigger" if stated_type in _TRIGGER_TYPES else channel.left_out
    return replace(channel, kind=_KINDS.get(stated_type, "other") or channel.kind, left_out=left_out)


@lru_cache(maxsize=_NAMES_REMEMBERED)
def housekeeping(name: str, unit: str = "") -> str:
    """Why a channel is no signal of the body, from its name and unit. Empty if it may be one."""
    words = _words(name) + _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))  # also those of RawCq
    if re.search("ohm|\u03c9", unit.lower()):
        words.append("ohm")
    if any(map(_BREATHING.match, words)):
        return ""
    for pattern, reason in _HOUSEKEEPING:
        if any(map(pattern.fullmatch, words)):
            return reason
    return ""


def measures(channel: Channel, quantity: str) -> bool:
    """Whether a channel's name says that it measures breathing (resp) or oxygen saturation (spo2)."""
    if quantity == "spo2":
        return _SATURATION.search(channel.name.lower()) is not None
    is_a_rate = "rate" in channel.name.lower()
    return any(map(_BREATHING_WAVE.match, _words(channel.name))) and not is_a_rate


def is_known_name(name: str) -> bool:
    """Whether a word or two is plainly a channel's name, and so not a title or the name of a person."""
    first_word = "".join(_words(name)[:1])
    return identify(name).modality != "other" or bool(
        _OTHER_SIGNAL.fullmatch(first_word) or housekeeping(first_word)
    )


def standard_names(channels: Sequence[Channel]) -> list[str]:
    """The channels' usual spellings. A name that is repeated gets its count: ECG, ECG_2."""
    names = []
    seen: Counter[str] = Counter()
    for _, name in identities(channels):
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
    """The positions of the channels that are of any of these modalities, and not left out."""
    found = identities(channels)
    return [
        k for k, channel in enumerate(channels) if found[k].modality in modalities and not channel.left_out
    ]


def ecg_leads(channels: Sequence[Channel], wanted: Sequence[str] | None) -> list[int]:
    """The positions of the wanted leads; by default those named as ECG, or else those with no name."""
    if channels[0].kind == "beats":
        raise InputError(NO_WAVEFORM)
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
    found = _VOLTAGE.fullmatch(unit.strip(" []()'").lower())
    return _MICROVOLTS.get(found[1]) if found else None
