"""Described sources, sorted into their cells and held in 16 bits."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.matching.correlation import even_slices, standardise
from dsfusion_core.matching.search.cells import NO_CELL, Cells
from dsfusion_core.matching.search.rounded import RoundedRows
from dsfusion_core.matching.sources import Sources

_VALUES_AT_ONCE = 1 << 21  # of templates while they are indexed, and of each of the two sides of a product
_CORRELATIONS_AT_ONCE = 1 << 17  # so that they stay in the second-level cache


class CellTile(NamedTuple):
    """The correlations (candidates, templates) of some candidates with some of one cell's templates."""

    correlations: np.ndarray
    candidates: np.ndarray
    templates: slice
    class_: int


@dataclass(frozen=True, eq=False)
class IndexedSources:
    """Whole sources, ready for pruned search. ``len`` counts the sources.

    A library may be cut into any parts of whole sources, and each indexed apart: their evidence adds up to the same.

    Attributes
    ----------
    rows : ndarray of int16, of shape (n_templates, n_values)
        The standardised templates, rounded, cell by cell.
    scales : ndarray of shape (n_templates,)
        The inverse of each row's length.
    sizes : ndarray of shape (n_cells,)
        How many of them each cell has.
    sources : ndarray of shape (n_templates,)
        Each template's source, as a position in ``names``.
    names : ndarray of shape (n_sources,)
        The sources' names.
    """

    rows: np.ndarray
    scales: np.ndarray
    sizes: np.ndarray
    sources: np.ndarray
    names: np.ndarray

    @classmethod
    def of(cls, described: Iterable[Sources], cells: Cells) -> Self:
        """From one group of described sources or more."""
        rows = []
        scales = []
        cell_of_row = []
        sizes = []
        names = []
        for group in described:
            for part in even_slices(len(group.classes), max(1, _VALUES_AT_ONCE // cells.means.shape[1])):
                rounded = RoundedRows.of(standardise(group.templates[part]))
                cell_of_row.append(cells.assign(rounded, group.classes[part]))
                rows.append(rounded.values.astype(np.int16))
                scales.append(rounded.scales)
            sizes.append(group.sizes)
            names.append(group.names)
        source_sizes = np.concatenate(sizes)
        sources = np.repeat(np.arange(len(source_sizes), dtype=np.int32), source_sizes)
        return cls._sorted(
            rows,
            np.concatenate(scales),
            np.concatenate(cell_of_row),
            sources,
            np.concatenate(names),
            len(cells),
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """One part from several that were indexed by the same cells."""
        if len(parts) == 1:
            return parts[0]
        n_cells = len(parts[0].sizes)
        cell_of_row = np.concatenate([np.repeat(np.arange(n_cells), part.sizes) for part in parts])
        first_sources = np.cumsum([0] + [len(part) for part in parts[:-1]]).tolist()
        sources = np.concatenate(
            [part.sources + first for part, first in zip(parts, first_sources, strict=True)]
        )
        names = np.concatenate([part.names for part in parts])
        scales = np.concatenate([part.scales for part in parts])
        return cls._sorted([part.rows for part in parts], scales, cell_of_row, sources, names, n_cells)

    @classmethod
    def _sorted(
        cls,
        pieces: list[np.ndarray],
        scales: np.ndarray,
        cell_of_row: np.ndarray,
        sources: np.ndarray,
        names: np.ndarray,
        n_cells: int,
    ) -> Self:
        """Each piece of rows goes straight to its place, so that the rows are never held three times."""
        order = np.argsort(cell_of_row, kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        rows = np.empty((len(order), pieces[0].shape[1]), np.int16)
        first = 0
        for piece in pieces:
            rows[places[first : first + len(piece)]] = piece
            first += len(piece)
        return cls(rows, scales[order], np.bincount(cell_of_row, minlength=n_cells), sources[order], names)

    def __len__(self) -> int:
        return len(self.names)

    def tiles(
        self, cells: Cells, rounded: RoundedRows, chosen: np.ndarray, is_kept: np.ndarray | None = None
    ) -> Iterator[CellTile]:
        """Correlate each candidate with the templates of its ``chosen`` cells, and of the cells that have no mean.

        It goes cell by cell, so that all the candidates of a cell share one matrix product. A template that
        ``is_kept`` leaves out has the correlation 0.
        """
        # Turn the cells of each candidate into the candidates of each cell.
        narrow = chosen.ravel().astype(np.min_scalar_type(-len(cells)))  # NumPy sorts 16 bits by radix
        order = np.argsort(narrow, kind="stable")
        askers = order // chosen.shape[1]
        first_askers = np.searchsorted(chosen.ravel()[order], np.arange(NO_CELL + 1, len(cells) + 1))
        everyone = np.arange(len(chosen))
        is_searched = ((np.diff(first_askers) > 0) | (cells.lengths == 0)) & (self.sizes > 0)

        starts = np.concatenate([[0], np.cumsum(self.sizes)]).tolist()
        most_rows = max(1, _VALUES_AT_ONCE // self.rows.shape[1])
        scales = self.scales if is_kept is None else self.scales * is_kept
        for cell in np.flatnonzero(is_searched).tolist():
            candidates = askers[first_askers[cell] : first_askers[cell + 1]]
            if cells.lengths[cell] == 0:
                candidates = everyone
            for first in range(starts[cell], starts[cell + 1], most_rows):
                templates = slice(first, min(first + most_rows, starts[cell + 1]))
                rows = RoundedRows(self.rows[templates].astype(np.float32), scales[templates])
                step = min(most_rows, max(1, _CORRELATIONS_AT_ONCE // len(rows.values)))
                for low in range(0, len(candidates), step):
                    some = candidates[low : low + step]
                    yield CellTile(rounded.take(some).correlate(rows), some, templates, cells.classes[cell])
