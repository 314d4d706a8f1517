"""Frames of discernment, and their subsets as bit masks.

Label k is bit k, so ``a & b`` is the intersection of two sets, ``a | b`` their union and 0 the empty set.
A *mask* is a Python integer. Compiled code takes it *packed*, as a row of 64-bit words called ``bits``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing

# Both limits are chosen by hand, to bound memory. 65,536 is the number of subsets of 16 labels.
MOST_LABELS = 1_024
MOST_FOCAL_SETS = 65_536

WHOLE = "*"
EMPTY = "{}"
_WORD_BITS = 64
_WORD_BYTES = 8

Subset = str | Iterable[str]
"""``"a|b"``, ``"*"`` for the whole frame, ``"{}"`` for the empty set, or an iterable of labels."""


def split_focal(text: str) -> list[str]:
    """The labels of a set written as ``a|b``."""
    return [label.strip() for label in text.split("|")]


def join_focal(labels: Iterable[str]) -> str:
    """The set written as ``a|b``, in sorted order, or as ``{}``."""
    return "|".join(sorted(labels)) or EMPTY


def as_labels(subset: Iterable[object]) -> list[str]:
    """The labels of a set that is given as ``a|b`` or as an iterable."""
    if isinstance(subset, str):
        return split_focal(subset)
    return [str(label) for label in subset]


def check_frame_size(count: int) -> None:
    """Refuse a frame of more labels than the limit."""
    if count > MOST_LABELS:
        raise InputError(
            f"The frame has more than {MOST_LABELS:,} labels, which is the limit. Merge some labels."
        )


@dataclass(frozen=True)
class Frame:
    """A frame of discernment: labels of which exactly one is true, in the order of their bits."""

    labels: tuple[str, ...]

    def __post_init__(self) -> None:
        check_frame_size(len(self.labels))
        if not self.labels:
            raise InputError("The frame has no labels. Name at least one.")
        for label in self.labels:
            if label in (WHOLE, EMPTY, "") or "|" in label or label != label.strip():
                raise InputError(
                    f"{label!r} cannot be a label: '|', '*', '{{}}' and outer spaces spell focal sets."
                )
        if len(self._bits) < len(self.labels):
            twice = next(label for label in self.labels if self.labels.count(label) > 1)
            raise InputError(f"The frame names {twice!r} twice. Name each label once.")

    @classmethod
    def of(cls, labels: Iterable[object]) -> "Frame":
        """From ``"a|b|c"`` or an iterable of labels."""
        return cls(tuple(as_labels(labels)))

    @cached_property
    def _bits(self) -> dict[str, int]:
        """The mask of each single label."""
        return {label: 1 << position for position, label in enumerate(self.labels)}

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def subset_count(self) -> int:
        """The size of the power set."""
        return 1 << len(self.labels)

    @property
    def whole(self) -> int:
        """The mask of the frame itself."""
        return self.subset_count - 1

    @property
    def words(self) -> int:
        """The 64-bit words in a packed mask, with room for one bit beyond the labels."""
        return len(self.labels) // _WORD_BITS + 1

    def mask(self, subset: Subset) -> int:
        """The mask of a subset. A label outside the frame is refused."""
        if isinstance(subset, str):
            if subset.strip() == WHOLE:
                return self.whole
            if subset.strip() == EMPTY:
                return 0
        mask = 0
        for label in as_labels(subset):
            if label not in self._bits:
                raise InputError(
                    f"The label {label!r} is not in the frame, which holds {listing(self.labels)}."
                )
            mask |= self._bits[label]
        return mask

    def labels_of(self, mask: int) -> list[str]:
        """The labels in a set, in the frame's order."""
        labels = []
        while mask:
            lowest_bit = mask & -mask
            labels.append(self.labels[lowest_bit.bit_length() - 1])
            mask ^= lowest_bit
        return labels

    def name(self, mask: int) -> str:
        """The set as users write it."""
        if mask == self.whole:
            return WHOLE
        return join_focal(self.labels_of(mask))

    def pack(self, masks: Sequence[int]) -> np.ndarray:
        """The masks as uint64 of shape (n_masks, n_words)."""
        length = _WORD_BYTES * self.words
        content = b"".join(mask.to_bytes(length, "little") for mask in masks)
        return np.frombuffer(content, "<u8").reshape(len(masks), self.words).copy()

    def members(self, masks: Sequence[int]) -> np.ndarray:
        """Shape (n_masks, n_labels): 1.0 where the set holds the label, and 0.0 elsewhere."""
        as_bytes = self.pack(masks).view(np.uint8)
        return np.unpackbits(as_bytes, axis=1, count=len(self), bitorder="little").astype(float)


def distinct_masks(bits: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The different sets among packed ones of shape (n_rows, n_words), and each row's position among them."""
    words = bits.shape[1]
    if words > 1:
        # See each row as one string of bytes, which NumPy can sort.
        bits = np.ascontiguousarray(bits).view(f"V{_WORD_BYTES * words}")
    distinct, positions = np.unique(bits[:, 0], return_inverse=True)
    return [int.from_bytes(key.tobytes(), "little") for key in distinct], positions
