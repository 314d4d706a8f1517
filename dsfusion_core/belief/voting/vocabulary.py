"""The frame of some votes, and which of its labels each written answer names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief.frames import EMPTY, WHOLE, Frame, check_frame_size, split_focal
from dsfusion_core.foundation.errors import InputError, listing

NO_ANSWER = -1
MISSING = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
"""How data tools write a missing value. These are abstentions, unless the frame has them as labels."""

_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")  # as pandas writes one in a column that has gaps


def _plain(label: str) -> str:
    whole_number = _WHOLE_NUMBER.fullmatch(label)
    return whole_number[1] if whole_number else label


def _key(label: str) -> str:
    """What is left of a label without its case and its spaces, with its accents in one Unicode form."""
    return "".join(unicodedata.normalize("NFC", _plain(label)).casefold().split())


def _labels_in(answer: str, abstentions: set[str]) -> list[str]:
    if answer in ("", WHOLE) or _plain(answer) in abstentions:
        return []
    labels = split_focal(answer)
    if {"", WHOLE, EMPTY} & set(labels):
        raise InputError(f"The answer {answer!r} is malformed. Write a|b for a set, and nothing for no vote.")
    return labels


def _standard_spellings(uses: Counter[str], fixed: set[str]) -> dict[str, str]:
    """Each label as it will be spelled: as a fixed label is, or else as most of its votes spell it."""
    by_key: dict[str, str] = {}
    for label in [*sorted(fixed), *sorted(uses, key=lambda label: (-uses[label], label))]:
        by_key.setdefault(_key(label), label if label in fixed else _plain(label))
    return {label: label if label in fixed else by_key[_key(label)] for label in uses}


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Answers, numbered. Those under ``len(frame)`` are the single labels, and the others are sets.

    Attributes
    ----------
    numbers : dict
        The number of each answer as it was written, or NO_ANSWER.
    members : ndarray of bool, of shape (n_answers, n_labels)
        The labels that each answer names.
    remarks : list of str
        What was merged or guessed, for the user.
    """

    frame: Frame
    numbers: dict[str, int]
    members: np.ndarray
    remarks: list[str]

    @classmethod
    def of(
        cls,
        votes: Mapping[str, int],
        truths: Mapping[str, int],
        known: Iterable[str],
        is_fixed: bool,
        abstain: Iterable[str] = (),
    ) -> Self:
        """From how often each answer was written. The frame has the ``known`` labels, and no others if ``is_fixed``."""
        fixed = set(known)
        abstentions = {*(set(MISSING) - fixed), *map(_plain, abstain)}
        named = {answer: _labels_in(answer, abstentions) for answer in [*votes, *truths]}
        uses: Counter[str] = Counter()
        for answer, labels in named.items():
            uses.update(dict.fromkeys(labels, votes.get(answer, 0) + truths.get(answer, 0)))
        spelled = _standard_spellings(uses, fixed)

        seen = set(spelled.values())
        if is_fixed and seen - fixed:
            raise InputError(
                f"The label {min(seen - fixed)!r} is not in the frame ({listing(sorted(fixed))}). Correct one of them."
            )
        check_frame_size(len(seen | fixed))
        if len(seen | fixed) < 2:
            found = f"only the label {min(seen | fixed)!r}" if seen | fixed else "no label"
            raise InputError(f"The votes name {found}. Give all the possible labels as the frame (--frame).")
        frame = Frame.of(sorted(seen | fixed))

        masks = {answer: frame.mask([spelled[label] for label in labels]) for answer, labels in named.items()}
        if sets := [answer for answer in truths if masks[answer].bit_count() > 1]:
            raise InputError(f"The truth {sets[0]!r} is a set. Give each item one true label, or none.")
        singles = [1 << position for position in range(len(frame))]
        answers = singles + sorted(set(masks.values()) - {0, frame.whole, *singles})
        number_of = {mask: number for number, mask in enumerate(answers)}
        numbers = {answer: number_of.get(mask, NO_ANSWER) for answer, mask in masks.items()}

        remarks = _remarks_on_spelling(
            spelled, [answer for answer in votes if answer in abstentions & set(MISSING)]
        )
        voted = {spelled[label] for answer in votes for label in named[answer]}
        if unvoted := sorted(seen - voted - fixed):
            remarks.append(
                f"The truth has labels that no source gave: {listing(unvoted)}. They join the frame."
            )
        return cls(frame, numbers, frame.members(answers).astype(bool), remarks)


def _remarks_on_spelling(spelled: dict[str, str], missing: list[str]) -> list[str]:
    remarks = []
    merged = sorted(
        f"{label!r} as {used!r}" for label, used in spelled.items() if _plain(label) != used != label
    )
    if merged:
        remarks.append(
            f"Labels that differ only by case or spaces were taken as one, such as {', '.join(merged[:3])}. "
            "To keep two apart, list both in --frame."
        )
    if missing:
        remarks.append(
            f"{listing(sorted(missing))} was taken as no vote. If it is a label, list it in --frame."
        )
    if {"-1", "0"} <= set(spelled.values()):
        remarks.append(
            "-1 was taken as a label. If it means no vote, as it does in Snorkel, pass --abstain -1."
        )
    return remarks
