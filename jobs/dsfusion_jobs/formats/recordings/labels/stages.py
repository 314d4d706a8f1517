"""Sleep stages by name, however they are spelled."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache

UNKNOWN_STAGE = "unknown stage"
ASLEEP = ("sleep", "rem", "stage1", "stage2", "stage3", "stage4", "nrem", "light")
UNSCORED = ("artifact", "indeterminate")
USUAL_EPOCH_S = 30.0  # of the AASM's manual

# Each is written without spaces, accents, or any of _FILLERS.
_SPELLINGS = {
    "wake": "w wk wake awake waking wakefulness waso 0 s0 n0 wach eveil veille vigilia veglia wakker",
    "rem": "r rem rems 5 s5 paradoxical paradoxal rapideyemovement",
    "stage1": "1 i n1 s1 nr1 nrem1 nonrem1",
    "stage2": "2 ii n2 s2 nr2 nrem2 nonrem2",
    "stage3": "3 iii n3 s3 nr3 nrem3 nonrem3 34 n34 n3n4 s34 s3s4 nrem34 sws slowwave deep tiefschlaf",
    "stage4": "4 iv n4 s4 nr4 nrem4 nonrem4",
    "nrem": "n nr nrem nonrem",
    "light": "light core n1n2 leichtschlaf",
    "sleep": "asleep unspecified",
    "artifact": "m mt mvt movement movementtime art artifact artefact artefakt",
    "indeterminate": "? u uns indeterminate unscored unscorable unstaged notscored unknown undefined",
}
_STAGES = {spelling: stage for stage, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_STAGE_WORDS = r"stages?|stadium|stade|stadio|estadio|etapa"
_FILLERS = re.compile(rf"{_STAGE_WORDS}|^comment|asleep|sleep")  # BrainVision puts Comment/ before a text
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]0*)?|[+-]?\d\.\d+e[+-]\d\d", re.IGNORECASE)  # the second is NumPy's
_REMEMBERED_LABELS = 1024


@dataclass(frozen=True)
class Staging:
    """What the user says of stages.

    Attributes
    ----------
    codes : dict of str to str
        What numbers or words mean. If it is empty, numbers are told by their order.
    epoch_s : float or None
        The length of an epoch, for files that do not state it.
    for_sleep : bool
        Whether the labels are known to be stages, and need only tell wake from sleep.
    """

    codes: dict[str, str] = field(default_factory=dict)
    epoch_s: float | None = None
    for_sleep: bool = False


@lru_cache(_REMEMBERED_LABELS)
def stage_number(label: str) -> int | None:
    """The whole number that the label is, if it is one: 2, 02, 2.0 and 2.000e+00 are all 2."""
    if not _NUMBER.fullmatch(label.strip()):
        return None
    value = float(label.replace(",", "."))
    return int(value) if value.is_integer() else None


def says_stage(label: str) -> bool:
    """Whether the label calls itself a stage, whichever that is."""
    return re.search(_STAGE_WORDS, label, re.IGNORECASE) is not None


@lru_cache(_REMEMBERED_LABELS)
def standard_stage(label: str) -> str:
    """Our name for a stage, or ``UNKNOWN_STAGE``. A bare number is unknown, since codings differ."""
    name = label.partition("|")[0]  # the NSRR writes "REM sleep|5"
    letters = re.sub(r"[^a-z0-9?]", "", unicodedata.normalize("NFKD", name).casefold())
    if letters.isdigit() or re.search(r"(?<!\S)-\d", name):  # "stage -1" is not stage 1
        return UNKNOWN_STAGE
    if letters in ("sleep", "asleep"):
        return "sleep"
    if letters == "nostage":
        return "indeterminate"
    return _STAGES.get(_FILLERS.sub("", letters), UNKNOWN_STAGE)
