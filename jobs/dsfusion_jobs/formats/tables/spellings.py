"""One label that is spelled in two ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dsfusion_core.foundation.errors import listing

_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0")  # as pandas writes one in a column that has gaps


def plain_label(label: str) -> str:
    """With its accents composed (Unicode's NFC), and 1 for 1.0."""
    whole_number = _WHOLE_NUMBER.fullmatch(label)
    return whole_number[1] if whole_number else unicodedata.normalize("NFC", label)


class Spellings(NamedTuple):
    """``standard`` has the spelling to use for each label that changes. ``remarks`` are for the user."""

    standard: dict[str, str]
    remarks: list[str]

    def apply(self, labels: np.ndarray) -> np.ndarray:
        """Each label in its standard spelling."""
        if not self.standard:
            return labels
        return np.array([self.standard.get(label, label) for label in labels.tolist()], str)


def _alike_but_for_case(labels: Iterable[str]) -> list[str]:
    by_letters = defaultdict(list)
    for label in sorted(labels):
        by_letters[plain_label(label).casefold()].append(label)
    return [label for group in by_letters.values() if len(group) > 1 for label in group]


def one_spelling(labels: Iterable[str], fixed: Iterable[str] = ()) -> Spellings:
    """Merge the labels that are the same ``plain_label``. One that has a single spelling keeps it.

    The ``fixed`` labels, such as a saved model's, never change, and the others take their spelling.
    """
    fixed = set(fixed)
    written = set(map(str, labels)) | fixed
    by_plain = defaultdict(list)
    for label in sorted(written):
        by_plain[plain_label(label)].append(label)

    standard: dict[str, str] = {}
    for plain, group in by_plain.items():
        if len(group) > 1:
            chosen = next((label for label in group if label in fixed), plain)
            standard |= {label: chosen for label in group if label != chosen and label not in fixed}

    remarks = []
    if standard:
        merged = listing(sorted(set(standard.values())))
        remarks.append(
            f"These labels are spelled in two ways, such as 1 and 1.0, and each counts as one: {merged}."
        )
    if alike := _alike_but_for_case({standard.get(label, label) for label in written}):
        remarks.append(
            f"These labels differ only in letter case, and count as different classes: {listing(alike)}."
        )
    return Spellings(standard, remarks)
