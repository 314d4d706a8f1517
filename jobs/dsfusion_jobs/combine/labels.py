"""The labels of all the evidence, each in one spelling."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
from pyspark import RDD

from dsfusion_core.belief.frames import EMPTY, WHOLE, join_focal, split_focal
from dsfusion_core.foundation.errors import InputError
from dsfusion_jobs.combine.evidence import Block, Evidence
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.formats.tables.spellings import one_spelling

_OTHER_SEPARATOR = re.compile(r"\s*[,;]\s*")


class SettledEvidence(NamedTuple):
    """The blocks and their labels once each has one spelling, and what the user should know of that."""

    blocks: "RDD[Block]"
    labels: frozenset[str]
    remarks: list[str]


def _respelled(block: Block, standard: dict[str, str]) -> Block:
    if not isinstance(block, Evidence):
        return block
    sets = [
        focal
        if focal in (WHOLE, EMPTY)
        else join_focal({standard.get(own, own) for own in split_focal(focal)})
        for focal in block.focal.values.to_pylist()
    ]
    return replace(block, focal=CodedText(block.focal.codes, pa.array(sets, pa.string())))


def check_separators(new: Iterable[str], labels: set[str], input_name: str) -> list[str]:
    """Refuse a label ``a,b`` where a and b are labels. Give a remark if only one of them is."""
    remarks = []
    for label in sorted(new):
        parts = _OTHER_SEPARATOR.split(label.strip("()"))
        are_labels = [part in labels for part in parts]
        if len(parts) > 1 and any(are_labels):
            advice = f"Write {'|'.join(parts)} for a set, or list it in --frame if it is one label."
            if all(are_labels):
                raise InputError(f"{input_name}: the focal set {label!r} could be a set or a label. {advice}")
            remarks.append(f"The focal set {label!r} counts as one label. {advice}")
    return remarks[:1]


def settle_labels(blocks: "RDD[Block]", seen: frozenset[str], options: FusionOptions) -> SettledEvidence:
    """A label of the frame or of a saved state keeps its spelling, so the state's digests still hold."""
    fixed = {*options.stored_labels, *(options.frame.labels if options.frame else ())}
    standard, remarks = one_spelling(seen, fixed)
    labels = frozenset(standard.get(label, label) for label in seen)
    remarks += check_separators(labels - fixed, fixed | labels, options.input_name)
    if standard:
        blocks = blocks.map(lambda block: _respelled(block, standard))
    return SettledEvidence(blocks, labels, remarks)
