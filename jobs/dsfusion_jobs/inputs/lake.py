"""Templates or candidates in a Parquet or catalog table. The driver learns their classes and form, and no row."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np
import pyarrow.compute as pc
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.shapes import is_image
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.columns import TEXT_ROLES
from dsfusion_jobs.formats.images.decoding import decode
from dsfusion_jobs.formats.images.form import ArrayForm, commonest, form_of_arrays, form_of_pictures
from dsfusion_jobs.formats.images.rows import Rows
from dsfusion_jobs.inputs.collection import Collection
from dsfusion_jobs.inputs.lake_tables import LakeTable
from dsfusion_jobs.runtime.run import Run

# All chosen by hand.
_SAMPLED_ARRAYS = 512
_SAMPLED_PICTURES = 48
# Templates are series with gaps if over this share, and more than a few, have NaN or an unusual length.
# Fewer are taken for faults.
_IRREGULAR_SHARE = 0.1
_FEW_FAULTS = 2


def _count_text(rows: Rows) -> Counter[tuple[str, str]]:
    """How many rows have each ("label", LABEL), and how many have each (ROLE, "") because that cell is empty."""
    counts: Counter[tuple[str, str]] = Counter()
    for role in rows.data.column_names:
        strings = rows.strings(role)
        counted = pc.value_counts(strings if role == "label" else strings.filter(pc.equal(strings, "")))
        values, numbers = (field.to_pylist() for field in counted.flatten())
        counts.update({(role, value): number for value, number in zip(values, numbers, strict=True)})
    return counts


def _added(total: Counter[tuple[str, str]], more: Counter[tuple[str, str]]) -> Counter[tuple[str, str]]:
    total.update(more)
    return total


def _shapes_and_gaps(rows: Rows) -> list[tuple[tuple[int, ...], bool]]:
    return [(array.shape, bool(np.isnan(array).any())) for array in rows.lists().each()]


def _forms_of_pictures(rows: Rows) -> list[ArrayForm]:
    return [form_of_pictures([decode(content, where, in_colour=True)]) for content, where in rows.files()]


class LakeCollection(Collection):
    """A table with a column of arrays or of encoded images."""

    kind = "a table with a column of arrays or of images"

    def __init__(self, table: LakeTable) -> None:
        if table.count == 0:
            raise InputError(f"{table.path} has no rows. Give a table that does.")
        self._table = table
        self.path = table.path
        self.count = table.count

        # A column that is wholly empty counts as absent. One that is partly empty is refused when it is loaded.
        text_roles = [role for role in TEXT_ROLES if role in table.roles]
        counts = table.scan(text_roles).map(_count_text).treeReduce(_added) if text_roles else Counter()
        self._roles = [role for role in table.roles if counts[role, ""] < table.count]
        self.label_counts = {text: n for (role, text), n in counts.items() if role == "label" and text}
        self._apart: dict[str, np.ndarray] = {}

    def take_labels(self, labels: np.ndarray, sources: np.ndarray | None) -> None:
        """Use those of a separate file in place of the table's own."""
        self._apart = {"label": labels} if sources is None else {"label": labels, "source": sources}
        self._roles = [role for role in self._roles if role not in self._apart]
        self.label_counts = Counter(labels.tolist())

    def text(self, role: str) -> np.ndarray | None:
        if role not in self._roles:
            return self._apart.get(role)
        parts = (
            self._table.scan([role]).map(lambda rows: (int(rows.index[0]), rows.text(role))).collectAsMap()
        )
        return np.concatenate([np.asarray(parts[start]) for start in sorted(parts)])

    def _sample(self, n_rows: int) -> "RDD[Rows]":
        return self._table.sample([role for role in self._roles if role not in ("label", "source")], n_rows)

    @cached_property
    def _sampled_arrays(self) -> list[tuple[tuple[int, ...], bool]]:
        return self._sample(_SAMPLED_ARRAYS).flatMap(_shapes_and_gaps).collect()

    def _usual_shape(self) -> tuple[int, ...]:
        return commonest([shape for shape, _ in self._sampled_arrays])

    def _are_gaps_usual(self) -> bool:
        usual = self._usual_shape()
        n_irregular = sum(has_gap or shape != usual for shape, has_gap in self._sampled_arrays)
        return n_irregular > max(_FEW_FAULTS, _IRREGULAR_SHARE * len(self._sampled_arrays))

    def usual_form(self) -> ArrayForm:
        if "content" in self._roles:
            forms = self._sample(_SAMPLED_PICTURES).flatMap(_forms_of_pictures).collect()
            size = commonest([form.shape[:2] for form in forms])
            has_colour = any(len(form.shape) == 3 for form in forms)
            return ArrayForm((*size, 3) if has_colour and is_image(size) else size, of_pictures=True)
        return self.longest_form() if self._are_gaps_usual() else form_of_arrays([self._usual_shape()])

    def longest_form(self) -> ArrayForm:
        if "content" in self._roles:
            return self.usual_form()
        usual = self._usual_shape()
        lengths = self._table.scan(["array"]).map(lambda rows: int(rows.lists().shapes[:, -1].max()))
        longest = form_of_arrays([(*usual[:-1], lengths.max())])
        return longest if longest.allows_gaps else form_of_arrays([usual])

    def _blocks(
        self, run: Run, form: ArrayForm, what: str, keep: np.ndarray | None, most_items: int
    ) -> "RDD[tuple[Block, int]]":
        if what == "templates" and form.allows_gaps and "array" in self._roles and not self._are_gaps_usual():
            form = replace(form, allows_gaps=False)
        by_row = run.spark.sparkContext.broadcast((keep, self._apart))

        def as_block(shares: Iterable[Rows]) -> Iterator[tuple[Block, int]]:
            is_kept, apart = by_row.value
            if is_kept is not None:
                shares = (rows.take(np.flatnonzero(is_kept[rows.index])) for rows in shares)
            parts = [rows.as_block(form) for rows in shares if len(rows)]
            if parts:
                block = Block.join([part for part, _ in parts])
                labels = apart["label"][block.index] if "label" in apart else block.labels
                sources = apart["source"][block.index] if "source" in apart else block.sources
                yield replace(block, labels=labels, sources=sources), sum(n_resized for _, n_resized in parts)

        def as_blocks(numbered: Iterable[tuple[int, Rows]]) -> Iterator[tuple[Block, int]]:
            for _, of_block in groupby(numbered, lambda pair: pair[0]):
                yield from as_block(rows for _, rows in of_block)

        return self._table.shares(self._roles, most_items).mapPartitions(as_blocks)
