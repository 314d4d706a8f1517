"""Files of stages, told by their names, and the recording that each belongs to."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.edf import EdfRecording
from dsfusion_jobs.formats.recordings.endings import BINARY_ENDINGS, TEXT_ENDINGS
from dsfusion_jobs.formats.recordings.entry import stem
from dsfusion_jobs.formats.recordings.labels.markup import XML_ROOTS
from dsfusion_jobs.formats.recordings.labels.stages import says_stage, standard_stage
from dsfusion_jobs.formats.tables.reader import unpacked
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import is_junk

_WORD = (
    r"hypnogramm?e?s?|hypno|hyp|(?:sleep[-_ ]?)?(?:stages?|staging|scoring)|sleep[-_ ]?(?:profile|scores?)"
    r"|profusion|nsrr"
)
_NAMES_STAGES = re.compile(rf"(?:^|[-_. ]+)(?:{_WORD})(?=$|[-_. ])|hypnogram", re.IGNORECASE)
_NAMES_SIGNALS = re.compile(r"(?:^|[-_. ]+)(?:psg|eeg|raw|signals?|edf|bdf|rec)$", re.IGNORECASE)
_STAGE_ENDINGS = (".hyp", ".st", ".eannot")  # these say so themselves
_LISTING_ENDING = ".an"  # WFDB annotations as text, which may be of anything
# In order of preference.
_ENDINGS = (*_STAGE_ENDINGS, _LISTING_ENDING, ".xml", ".edf", ".bdf", ".xlsx", *TEXT_ENDINGS)
_LISTED_STAGE = re.compile(rb'" .*\t[W1-4R]\b')
# Chosen by hand.
_HEAD_BYTES = 16 << 10
_MOST_STAGES = 20


def _night(path: str) -> str:
    """What a recording's name and its hypnogram's share: SC4001E0-PSG.edf gives sc4001e0."""
    name = _NAMES_STAGES.sub("", posixpath.basename(stem(path)))
    return re.sub(r"[-_. ]+", "_", _NAMES_SIGNALS.sub("", name)).strip("_").lower()


def _is_named_as_stages(path: str) -> bool:
    """Whether the name alone suggests a hypnogram."""
    name = posixpath.basename(path).lower()
    if name.endswith((*_STAGE_ENDINGS, _LISTING_ENDING, ".xml")):
        return True
    return "hypnogram" in name or (name.endswith(_ENDINGS) and _NAMES_STAGES.search(stem(name)) is not None)


def _holds_samples(storage: FileSystem, path: str) -> bool:
    """Whether text has too many different values to be stages, and names none. So it is at a stage of exercise."""
    with suppress(InputError), unpacked(storage, path) as stream:
        head = stream.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")
        rows = [re.split(r"[,;\s]+", line.strip()) for line in head.splitlines()]
        words = set(re.findall(r"[A-Za-z]\w*", head))
        names_stages = any(says_stage(word) or standard_stage(word) in ("wake", "rem") for word in words)
        return not names_stages and len({row[-1] for row in rows}) > _MOST_STAGES
    return False


def is_hypnogram(storage: FileSystem, path: str) -> bool:
    """Whether a file is named as a hypnogram is, and its first bytes do not say otherwise."""
    name = path.lower()
    if not _is_named_as_stages(path) or not name.endswith(_ENDINGS):
        return False
    if name.endswith((".xml", _LISTING_ENDING)):
        with storage.open(path) as file:
            head = file.read(_HEAD_BYTES).replace(b"\0", b"")
        if name.endswith(_LISTING_ENDING):
            return _LISTED_STAGE.search(head) is not None
        return any(root in head for root in XML_ROOTS)
    if name.endswith((".edf", ".bdf", ".hyp")):
        with suppress(InputError, ValueError, ZeroDivisionError):  # it is then refused when it is read
            return not EdfRecording(storage, path).channels
    return not (name.endswith(TEXT_ENDINGS) and _holds_samples(storage, path))


def _shared_folders(first: str, second: str) -> int:
    """How many folders two paths have in common, from the top and then by name further down."""
    folders, others = first.split("/")[:-1], second.split("/")[:-1]
    return len(posixpath.commonprefix([folders, others])) + len(set(folders) & set(others))


class Hypnograms:
    """Finds a recording's hypnogram: in its own folder, or else among those of the tree that was listed."""

    def __init__(self, storage: FileSystem, in_tree: Sequence[str], recordings: Sequence[str]) -> None:
        self._storage = storage
        self._in_tree = in_tree
        self._recordings = set(recordings)
        self._recordings_by_night = self._by_night(recordings if in_tree else [])
        self._tree_by_night = self._by_night(in_tree)
        self._folders: dict[str, tuple[dict[str, list[str]], dict[str, list[str]]]] = {}
        self._with_several: list[str] = []

    @staticmethod
    def _by_night(paths: Sequence[str]) -> dict[str, list[str]]:
        found = defaultdict(list)
        for path in paths:
            found[_night(path)].append(path)
        return dict(found)

    def _in_folder(self, folder: str) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The folder's hypnograms, and its recordings whether or not they were listed."""
        if folder not in self._folders:
            files = []
            with suppress(InputError):  # a folder that is missing fails its recordings
                files = self._storage.list_folder(folder) if self._storage.is_folder(folder) else []
            paths = [
                one.path for one in files if not one.is_folder and not is_junk(posixpath.basename(one.path))
            ]
            stages = {
                path for path in paths if path not in self._recordings and is_hypnogram(self._storage, path)
            }
            others = [path for path in paths if path not in stages]
            signals = [
                path for path in others if path in self._recordings or path.lower().endswith(BINARY_ENDINGS)
            ]
            self._folders[folder] = self._by_night(sorted(stages)), self._by_night(signals)
        return self._folders[folder]

    def _candidates(self, recording: str) -> list[str]:
        night = _night(recording)
        stages, signals = self._in_folder(posixpath.dirname(recording))
        if night in stages and (night or len(signals) == 1):
            return stages[night]
        if "" in stages and len(signals) == 1:  # hypnogram.txt, beside one recording
            return stages[""]

        # Sleep-EDF ends a recording's name in 0, and its hypnogram's in the letter of the scorer.
        if night.endswith("0") and "psg" in posixpath.basename(recording).lower():
            scored = [other for other in stages if other[:-1] == night[:-1] and other[-1:].isalpha()]
            if found := [path for other in scored if other not in signals for path in stages[other]]:
                return found

        # In another folder, a hypnogram belongs to the one recording of its name that lies nearest.
        rivals = [other for other in self._recordings_by_night.get(night, []) if other != recording]
        return [
            path
            for path in (self._tree_by_night.get(night, []) if night else [])
            if all(_shared_folders(path, recording) > _shared_folders(path, other) for other in rivals)
            and night not in self._in_folder(posixpath.dirname(path))[1]
        ]

    def of(self, recording: str) -> str | None:
        """The path of its hypnogram, if it has one."""
        found = self._candidates(recording)
        found = sorted(found, key=lambda path: [not path.lower().endswith(ending) for ending in _ENDINGS])
        if len(found) > 1:
            self._with_several.append(posixpath.basename(found[0]))
        return found[0] if found else None

    def remarks(self, used: Collection[str | None]) -> list[str]:
        """Of choices that were made, and of the tree's hypnograms that are not among those used."""
        remarks = []
        if self._with_several:
            remarks.append(
                f"Where a recording has several hypnograms, these were used: {listing(self._with_several, 3)}. "
                "A manifest's annotations column can name others."
            )
        if unused := [posixpath.basename(path) for path in self._in_tree if path not in used]:
            remarks.append(
                f"These look like hypnograms, and were used for no recording: {listing(unused, 3)}. "
                "A manifest's annotations column can say whose they are."
            )
        return remarks
