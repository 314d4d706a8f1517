"""Columns of focal sets, from text to packed bits and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.frames import WHOLE, Frame, distinct_masks, join_focal
from dsfusion_core.belief.rules import RULES
from dsfusion_jobs.runtime.blocks import flat


def frame_can_grow(rule: str) -> bool:
    """Whether the rule's state stays right when later evidence brings new labels."""
    return RULES[rule].tree_reducible and rule != "cautious"


@dataclass(frozen=True)
class FocalEncoding:
    """How a rule's states hold their focal sets.

    Where the frame can grow, ``*`` has one more bit, for the labels not seen yet. That tells it from a set
    that happens to list all of today's labels.
    """

    frame: Frame
    rule: str

    @property
    def whole_mask(self) -> int:
        """The mask of ``*``."""
        if not frame_can_grow(self.rule):
            return self.frame.whole
        unseen_labels = 1 << len(self.frame)
        return self.frame.whole | unseen_labels

    @cached_property
    def whole_bits(self) -> np.ndarray:
        """``*`` packed, of shape (n_words,)."""
        return self.frame.pack([self.whole_mask])[0]

    def encode(self, focal: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """The sets packed, of shape (n_rows, n_words)."""
        coded = pc.dictionary_encode(flat(focal))
        names = coded.dictionary.to_pylist()
        masks = [self.whole_mask if name == WHOLE else self.frame.mask(name) for name in names]
        return self.frame.pack(masks)[coded.indices.to_numpy()]

    def decode(self, bits: np.ndarray) -> pa.Array:
        """The inverse of ``encode``."""
        masks, positions = distinct_masks(bits)
        names = [
            WHOLE if mask == self.whole_mask else join_focal(self.frame.labels_of(mask)) for mask in masks
        ]
        return pa.array(names, pa.string()).take(positions)
