"""Know templates by their content, so that none is added twice and none is lost unnoticed."""

import hashlib
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np

from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_jobs.match.library import SparkLibrary

NAMELESS = 0
"""In place of a hash, for a source that the user gave no name."""
_MOST_DIGITS = 18  # of a source's number, which must fit an int64


def _digest(array: np.ndarray, label: str) -> int:
    """Of the label and the values, whatever their type, and without the NaN that fill up a short series."""
    values = array.astype(np.float32) + np.float32(0)  # which turns -0 into 0
    is_gap = np.isnan(values)
    if is_gap.any():
        has_value = ~is_gap.reshape(-1, values.shape[-1]).all(axis=0)
        length = np.flatnonzero(has_value).max(initial=0) + 1
        values = np.where(is_gap, np.float32(np.nan), values)[..., :length]
    digest = hashlib.sha256(f"{len(label)}:{label}".encode(errors="surrogatepass"))
    digest.update(values.tobytes())
    return int.from_bytes(digest.digest()[:8], "little", signed=True)


def _source_number(name: str) -> int:
    return int(name) if name.isdecimal() and len(name) <= _MOST_DIGITS else -1


@dataclass(frozen=True, eq=False)
class Contents:
    """A few numbers for each template, which the driver can hold for all of them.

    Attributes
    ----------
    digests : ndarray
        Of its label and its values.
    classes : ndarray
        Its class, as a position in a frame.
    source_hashes, source_numbers : ndarray
        A hash of its source's name, or NAMELESS; and that name as a number, or -1.
    """

    digests: np.ndarray
    classes: np.ndarray
    source_hashes: np.ndarray
    source_numbers: np.ndarray

    @classmethod
    def of(
        cls, arrays: np.ndarray, labels: np.ndarray, sources: np.ndarray | None, frame: np.ndarray
    ) -> Self:
        """Sources that are whole numbers, or empty text, are nameless."""
        digests = np.array(list(map(_digest, arrays, labels.tolist())), np.int64)
        sources = np.full(len(arrays), "") if sources is None else sources
        distinct, inverse = np.unique(sources, return_inverse=True)
        names = distinct.tolist()
        hashes = [stable_hash(name) if name and isinstance(name, str) else NAMELESS for name in names]
        numbers = [_source_number(str(name)) for name in names]
        classes = np.searchsorted(frame, labels)
        return cls(
            digests, classes, np.array(hashes, np.int64)[inverse], np.array(numbers, np.int64)[inverse]
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """End to end."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def _of_group(group: Sources, own_frame: np.ndarray, frame: np.ndarray) -> Contents:
    return Contents.of(group.templates, own_frame[group.classes], group.row_names, frame)


def contents_of(library: SparkLibrary, frame: np.ndarray) -> Contents:
    """Of a whole library. ``frame`` holds its classes, and perhaps others."""
    return Contents.join(
        library.groups.map(partial(_of_group, own_frame=library.frame, frame=frame)).collect()
    )


def _has_partner(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A key that occurs n times among the others pairs off with its first n occurrences here."""
    others = np.sort(others)
    counts = np.searchsorted(others, keys, side="right") - np.searchsorted(others, keys)
    return rank_within(keys) < counts


def absent_from(templates: Contents, others: Contents) -> np.ndarray:
    """A mask of the templates that are left when they are paired off with equal ones among the others.

    So a picture that is here twice and there once is absent once. Equal templates pair off unless their sources
    both have names and those differ, as when two fonts draw a glyph alike.
    """
    is_left = np.ones(len(templates.digests), bool)
    is_other_left = np.ones(len(others.digests), bool)

    def pair_off(keys: np.ndarray, may: np.ndarray, other_keys: np.ndarray, other_may: np.ndarray) -> None:
        rows = np.flatnonzero(is_left & may)
        other_rows = np.flatnonzero(is_other_left & other_may)
        is_left[rows[_has_partner(keys[rows], other_keys[other_rows])]] = False
        is_other_left[other_rows[_has_partner(other_keys[other_rows], keys[rows])]] = False

    is_named = templates.source_hashes != NAMELESS
    is_other_named = others.source_hashes != NAMELESS
    in_source = templates.digests ^ templates.source_hashes
    pair_off(in_source, is_named, others.digests ^ others.source_hashes, is_other_named)
    pair_off(templates.digests, is_named, others.digests, ~is_other_named)
    pair_off(templates.digests, ~is_named, others.digests, np.ones_like(is_other_named))
    return is_left
