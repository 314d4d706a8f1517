"""Frames of discernment, and their subsets as bit masks: label k is bit k."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing

MOST_LABELS = 1_024
MOST_FOCAL_SETS = 65_536
WHOLE, EMPTY = "*", "{}"
Subset = str | Iterable[str]
"""``"a|b"``, ``"*"`` for the whole frame, ``"{}"`` for the empty set, or an iterable of labels."""


def split_focal(text: str) -> list[str]:
    return [label.strip() for label in text.split("|")]


def check_frame_size(count: int) -> None:
    if count > MOST_LABELS:
        raise InputError(
            f"The frame has more than {MOST_LABELS:,} labels, which is the limit. Merge some labels."
        )


@dataclass(frozen=True)
class Frame:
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
        return cls(tuple(split_focal(labels) if isinstance(labels, str) else map(str, labels)))

    @cached_property
    def _bits(self) -> dict[str, int]:
        return {label: 1 << k for k, label in enumerate(self.labels)}

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def whole(self) -> int:
        return (1 << len(self.labels)) - 1

    @property
    def words(self) -> int:
        """64-bit words in a mask, with room for one bit beyond the labels."""
        return len(self.labels) // 64 + 1

    def mask(self, subset: Subset) -> int:
        if isinstance(subset, str) and subset.strip() in (WHOLE, EMPTY):
            return self.whole if subset.strip() == WHOLE else 0
        mask = 0
        for label in split_focal(subset) if isinstance(subset, str) else map(str, subset):
            if label not in self._bits:
                raise InputError(
                    f"The label {label!r} is not in the frame, which holds {listing(self.labels)}."
                )
            mask |= self._bits[label]
        return mask

    def labels_of(self, mask: int) -> list[str]:
        found = []
        while mask:
            found.append(self.labels[(mask & -mask).bit_length() - 1])
            mask &= mask - 1
        return found

    def name(self, mask: int) -> str:
        return WHOLE if mask == self.whole else "|".join(sorted(self.labels_of(mask))) or EMPTY

    def pack(self, masks: Sequence[int]) -> np.ndarray:
        """(masks, words) uint64."""
        content = b"".join(mask.to_bytes(8 * self.words, "little") for mask in masks)
        return np.frombuffer(content, "<u8").reshape(len(masks), self.words).copy()

    def members(self, masks: Sequence[int]) -> np.ndarray:
        """(masks, labels), 1.0 where the set holds the label."""
        return np.unpackbits(
            self.pack(masks).view(np.uint8), axis=1, count=len(self), bitorder="little"
        ).astype(float)


def distinct_masks(bits: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The different rows of packed masks, and each row's position among them."""
    keys = (
        bits[:, 0] if bits.shape[1] == 1 else np.ascontiguousarray(bits).view(f"V{8 * bits.shape[1]}")[:, 0]
    )
    distinct, inverse = np.unique(keys, return_inverse=True)
    return [int.from_bytes(key.tobytes(), "little") for key in distinct], inverse
